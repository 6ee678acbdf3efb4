import os
import signal

import pytest
from hit_files import as_rows, assert_same, sample, write_csv, write_parquet, write_ttree

from fastkf._api.fitter import Fitter
from fastkf._cli import main
from fastkf._jobs.files import fit_files

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def assert_as_local(summary, fitter=None, **options):
    local = fit_files([file.input for file in summary.files], "local/", fitter, **options)
    assert sorted(os.listdir("out")) == sorted(os.listdir("local"))
    for ours, theirs in zip(summary.files, local.files, strict=True):
        assert ours.statuses == theirs.statuses
        assert_same(ours.output, theirs.output)


@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_files_split_across_workers_give_the_local_bits(client, inputs, kind):
    hits = sample(120)
    write_ttree(inputs / "small.root", sample(3))
    write_ttree(inputs / "tracks.root", hits, step=16)
    write_parquet(inputs / "rows.parquet", as_rows(hits), step=1000)
    write_csv(inputs / "table.csv", as_rows(sample(30)))
    fitter, options = Fitter(smooth=True), {"format": kind, "copy": "hit_z"}
    with distributed.get_task_stream(client) as stream:
        summary = fit_files("in", "out", fitter, client=client, chunk_mb=0.06, **options)
    fits = [task for task in stream.data if "fit" in task["key"]]
    assert len(fits) > 2 * len(summary.files)
    assert len({task["worker"] for task in fits}) == 2
    assert_as_local(summary, fitter, **options)


def test_bad_files_fail_alone_on_a_cluster(client, inputs, capsys):
    hits = sample(60)
    write_ttree(inputs / "good.root", hits)
    write_ttree(inputs / "wrong_unit.root", hits | {"hit_z": hits["hit_z"] / 10})
    table = write_csv(inputs / "bad_row.csv", as_rows(hits))
    table.write_text(table.read_text() + "1,2,oops,4\n")
    (inputs / "empty.root").touch()
    address = client.scheduler.address
    assert main(["fit", "in", "-o", "out", "--scheduler", address, "--chunk-mb", "0.02"]) == 1
    errors = capsys.readouterr().err
    for cause in ("3 of 4 files failed", "'oops'", "empty.root is empty", "plane"):
        assert cause in errors
    assert os.listdir("out") == ["good.root"]


def test_a_worker_killed_mid_job_loses_nothing(client, inputs):
    for name in "ab":
        write_ttree(inputs / f"{name}.root", sample(150), step=10)
    victim, killed_at = min(client.run(os.getpid).values()), []

    def kill_a_worker(done, tracks):
        if tracks and not killed_at:
            killed_at.append(done)
            os.kill(victim, signal.SIGKILL)

    summary = fit_files("in", "out", client=client, chunk_mb=0.02, progress=kill_a_worker)
    assert killed_at[0] < 0.5
    assert_as_local(summary)
