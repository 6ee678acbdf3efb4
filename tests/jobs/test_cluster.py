import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from events import RAW
from hit_files import (
    as_rows,
    assert_same,
    sample,
    write_csv,
    write_parquet,
    write_rntuple,
    write_ttree,
)
from tracks import DATA

import fastkf
from fastkf._api.fitter import Fitter
from fastkf._cli import main
from fastkf._jobs import cluster
from fastkf._jobs.files import fit_files

distributed = pytest.importorskip("distributed")

QUIET = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=QUIET,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def short_tasks(client):
    """Two chunks a task, so that small files are split without being read in crumbs."""

    def set_chunks(count):
        from fastkf._jobs import cluster

        cluster._CHUNKS_PER_TASK = count

    client.run(set_chunks, 2)
    yield
    client.run(set_chunks, cluster._CHUNKS_PER_TASK)


def assert_as_local(summary, fitter=None, **options):
    local = fit_files("in", "local/", fitter, check=False, **options)
    assert sorted(os.listdir("out")) == sorted(os.listdir("local"))
    for ours, theirs in zip(summary.files, local.files, strict=True):
        assert (ours.statuses, ours.warnings, ours.error) == (
            theirs.statuses,
            theirs.warnings,
            theirs.error,
        )
        if ours.error:
            continue
        assert_same(ours.output, theirs.output)
        assert (
            fastkf.read_tracks(ours.output).metadata == fastkf.read_tracks(theirs.output).metadata
        )
        if ours.output.suffix == ".root":
            with uproot.open(ours.output) as a, uproot.open(theirs.output) as b:
                assert a["tracks"].typenames() == b["tracks"].typenames()


@pytest.mark.parametrize("kind", ["root", "parquet"])
@pytest.mark.usefixtures("short_tasks")
def test_files_split_across_workers_give_the_local_bits(client, inputs, kind):
    hits = sample(120)
    write_ttree(inputs / "small.root", sample(3))
    write_ttree(inputs / "tracks.root", hits, step=16)
    write_parquet(inputs / "rows.parquet", as_rows(hits), step=1000)
    write_csv(inputs / "table.csv", as_rows(sample(30)))
    fitter, options = Fitter(smooth=True), {"format": kind, "copy": "hit_z"}
    with distributed.get_task_stream(client) as stream:
        summary = fit_files("in", "out", fitter, client=client, chunk_mb=0.24, **options)
    fits = [task for task in stream.data if "fit" in task["key"]]
    assert len(fits) > 2 * len(summary.files)
    assert len({task["worker"] for task in fits}) == 2
    assert_as_local(summary, fitter, **options)


@pytest.mark.parametrize("kind", ["root", "parquet"])
@pytest.mark.usefixtures("short_tasks")
def test_every_format_gives_the_local_columns_and_warnings(client, inputs, kind, caplog):
    hits = sample(150)
    hits |= {name: hits[name] / 10 for name in ("hit_x", "hit_y")}  # a warning about chi2
    extra = {
        "smooth_q": hits["hit_x"][:, :2],
        "n_smooth_q": np.arange(150),
        "ok": np.ones(150, bool),
    }
    words = {"note": ak.Array(["a"] * 150)}
    write_ttree(
        inputs / "tree.root",
        hits | {"residual_q": extra["smooth_q"], "m": np.ones((150, 2, 3))},
        step=16,
    )
    write_rntuple(inputs / "ntuple.root", hits | extra | words, step=16)
    write_parquet(inputs / "lists.parquet", hits | extra | words, step=16)
    rows = as_rows(hits)
    write_ttree(inputs / "rows.root", rows, step=500)
    stamps = np.arange(len(rows["event"])) ** 5 + 1  # past 2^53 only towards the end
    write_csv(
        inputs / "table.csv", rows | {"stamp": stamps, "note": np.full(len(stamps), '"a\nb"')}
    )
    shutil.copy(DATA / "paper_5gev.root", inputs)
    options = {"format": kind, "copy": "*"}
    summary = fit_files("in", "out", client=client, chunk_mb=0.2, **options)
    logged = sorted(m for name, _, m in caplog.record_tuples if name == "fastkf.jobs")
    caplog.clear()
    assert_as_local(summary, **options)
    assert sorted(m for name, _, m in caplog.record_tuples if name == "fastkf.jobs") == logged
    assert [len(file.warnings) for file in summary.files] == [2, 2, 0, 1, 2, 1]
    assert ak.ravel(fastkf.read_tracks(f"out/table.{kind}")["stamp"]).tolist() == stamps.tolist()


def test_errors_are_the_local_ones(client, inputs):
    rows = as_rows(sample(60))
    write_ttree(inputs / "good.root", rows)
    write_csv(inputs / "apart.csv", {n: ak.concatenate([c[3:], c[:3]]) for n, c in rows.items()})
    lines = write_csv(inputs / "two_faults.csv", rows).read_text().split("\n")
    lines[-900], lines[-3] = "1,2,first,4", "1,2,second,4"
    (inputs / "two_faults.csv").write_text("\n".join(lines))
    (inputs / "dead.root").symlink_to("nowhere")
    summary = fit_files("in", "out", client=client, chunk_mb=0.02, check=False)
    assert len(summary.failed) == 3
    assert_as_local(summary)


def test_every_worker_must_have_the_clients_version(client, inputs, monkeypatch):
    def pretend(version):
        fastkf._version.__version__ = version

    write_ttree(inputs / "a.root", sample(3))
    for worker in client.nthreads():
        client.run(pretend, "0.0.9", workers=[worker])
        try:
            with pytest.raises(fastkf.InputError, match=f"{worker} has fastkf 0.0.9"):
                fit_files("in", "out", client=client)
        finally:
            client.run(pretend, fastkf.__version__)
    # As if the workers had joined after that check.
    monkeypatch.setattr(cluster, "check_workers", lambda *_: None)
    monkeypatch.setattr(cluster, "own_version", lambda: "fastkf 9")
    with pytest.raises(fastkf.InputError, match="client has fastkf 9, but a worker has"):
        fit_files("in", "out", client=client)
    assert os.listdir("out") == []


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


def test_a_file_that_is_replaced_between_tasks_fails(client, inputs):
    write_ttree(inputs / "a.root", sample(150), step=10)
    other = write_ttree(inputs.with_name("other.root"), sample(150, start=1), step=10)

    def replace(done, tracks):
        if tracks and other.exists():
            other.replace(inputs / "a.root")

    with pytest.raises(fastkf.InputError, match="changed while it was being read"):
        fit_files("in", "out", client=client, chunk_mb=0.02, progress=replace)
    assert os.listdir("out") == []


def test_a_task_that_finds_tracks_starts_no_thread(inputs, monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(4), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    local = {"processes": False, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(n_workers=1, scheduler_kwargs=QUIET, **local) as client:
        monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t.name), start(t)))
        summary = fit_files(
            RAW, "out/", Fitter("ical-tiled", find=True, smooth=True), client=client
        )
    assert summary.tracks > 200
    assert [name for name in started if name.startswith("fastkf")] == []


SCHEDULER = f"""
import os, time, distributed
cluster = distributed.LocalCluster(
    n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs={QUIET}
)
print(cluster.scheduler_address, flush=True)
while not cluster.scheduler.tasks:
    time.sleep(0.05)
os._exit(0)
"""


@pytest.mark.parametrize("command", [["fit", "-o", "out"], ["align", "-o", "a.toml"]])
def test_a_lost_scheduler_gives_one_message(inputs, command):
    for name in "ab":
        write_ttree(inputs / f"{name}.root", sample(3))
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], stdout=subprocess.PIPE) as scheduler:
        try:
            options = ["in", "--scheduler", scheduler.stdout.readline().strip()]
            job = subprocess.run(
                [sys.executable, "-m", "fastkf", *command, *options],
                capture_output=True,
                text=True,
                timeout=120,
            )
        finally:
            scheduler.kill()
    assert job.returncode == 1
    assert len(job.stderr.splitlines()) == 1, job.stderr
    assert "scheduler was lost" in job.stderr
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_events_split_across_workers_give_the_local_vertices(client, inputs, kind):
    shutil.copy(DATA / "neutrino_events.root", inputs)
    fitter = Fitter("ical-tiled", find=True, vertex=True)
    with distributed.get_task_stream(client) as stream:
        summary = fit_files("in", "out", fitter, client=client, chunk_mb=0.06, format=kind)
    assert any("merge" in task["key"] for task in stream.data)
    assert_as_local(summary, fitter, format=kind)
    ours, local = (
        fastkf.read_tracks(f"{d}/neutrino_events.{kind}").events for d in ("out", "local")
    )
    assert len(ours["event"]) == 300
    np.testing.assert_equal(ours, local)
