import os
import signal
import subprocess
import sys

import pytest
from hit_files import as_rows, assert_same, sample, write_csv, write_parquet, write_ttree

from fastkf._api.fitter import Fitter
from fastkf._detector.field.magnet import UniformField
from fastkf._errors import InputError
from fastkf._io.results.reader import read_results
from fastkf._jobs.files import fit_files

NAMES = ["a.root", "b.root", "c.root"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for index, name in enumerate(NAMES):
        write_ttree(tmp_path / "in" / name, sample(10 * (index + 1), start=10 * index))
    return tmp_path / "in"


def held(folder="out"):
    return sorted(os.listdir(folder))


def skipped(summary):
    return [file.skipped for file in summary.files]


@pytest.mark.parametrize("given", ["in", "in/*.root", ["in/a.root", "in", "./in/../in/b.root"]])
def test_folders_patterns_and_files_give_one_output_each(given):
    assert fit_files(given, "out").tracks == 60
    assert held() == NAMES


def test_inputs_with_one_name_do_not_collide(inputs):
    (inputs / "x").mkdir()
    write_ttree(inputs / "x" / "a.root", sample(1))
    write_csv(inputs / "B.csv", as_rows(sample(2)))
    write_parquet(inputs / "x_a.parquet", sample(3))
    files = fit_files("in", "out", format="parquet").files
    assert len({name.casefold() for name in held()}) == 6
    counts = [len(read_results(file.output).columns["event"]) for file in files]
    assert counts == [2, 10, 20, 30, 1, 3]


def test_outputs_inside_an_input_folder_are_not_taken_for_inputs():
    fit_files("in", "in/fits")
    assert skipped(fit_files("in", "in/fits", resume=True)) == [True] * 3


def test_nothing_is_replaced_or_started_without_overwrite(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "b.root").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        fit_files("in", "out")
    with pytest.raises(InputError, match="not an output of fastkf"):
        fit_files("in", "out", resume=True)
    assert (held(), (tmp_path / "out" / "b.root").read_text()) == (["b.root"], "mine")
    assert fit_files("in", "out", overwrite=True).tracks == 60


@pytest.mark.parametrize("output", ["in/a.root", "in", "soft.root", "hard.root", "in/../in/a.root"])
def test_an_input_is_never_replaced(inputs, output):
    os.symlink("in/a.root", "soft.root")
    os.link("in/a.root", "hard.root")
    before = (inputs / "a.root").read_bytes()
    with pytest.raises(InputError, match="is an input"):
        fit_files("in/a.root", output, overwrite=True)
    assert (inputs / "a.root").read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"hello",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 2] + bytes(len(data) // 2),
    ],
)
def test_a_corrupt_file_is_reported_and_the_others_finish(inputs, damage):
    whole = (inputs / "b.root").read_bytes()
    (inputs / "b.root").write_bytes(damage(whole))
    with pytest.raises(InputError, match=r"1 of 3 files failed: in/b.root"):
        fit_files("in", "out")
    assert held() == ["a.root", "c.root"]
    (inputs / "b.root").write_bytes(whole)
    assert skipped(fit_files("in", "out", resume=True)) == [True, False, True]


def test_after_a_kill_resume_redoes_only_the_unfinished_files(tmp_path):
    script = (
        "import os, signal; from fastkf._jobs.files import fit_files;"
        "fit_files('in', 'out', chunk_mb=0.01,"
        " progress=lambda _, tracks: tracks > 15 and os.kill(os.getpid(), signal.SIGKILL))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    partial, finished = held()
    assert (partial.startswith(".b.root"), finished) == (True, "a.root")
    assert skipped(fit_files("in", "out", resume=True)) == [True, False, False]
    assert held() == NAMES
    for file in fit_files("in", "clean").files:
        assert_same(file.output, tmp_path / "out" / file.output.name)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_a_write_that_runs_out_of_room_leaves_nothing_and_resumes(inputs, kind, threads):
    resource = pytest.importorskip("resource")
    write_ttree(inputs / "b.root", sample(400))
    fitter = Fitter(smooth=True, threads=threads)
    fit_files("in/a.root", "out/", fitter, format=kind)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        summary = fit_files("in", "out", fitter, format=kind, resume=True, check=False, chunk_mb=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.error for file in summary.failed] == [f"out/b.{kind}: File too large"]
    assert held() == [f"a.{kind}", f"c.{kind}"]
    assert skipped(fit_files("in", "out", fitter, format=kind, resume=True)) == [True, False, True]


@pytest.mark.parametrize("later", ["in", "in/b.root"])
@pytest.mark.parametrize(
    ("fit", "job", "message"),
    [
        ({"noise": "mankel"}, {}, "noise was 'series' and is now 'mankel'"),
        ({"field_map": UniformField(0, 1.5, 0)}, {}, "other settings"),
        ({}, {"length_unit": "cm"}, "length_unit was 'mm'"),
    ],
)
def test_resume_refuses_to_mix_settings(later, fit, job, message):
    fit_files("in/a.root", "out/")
    with pytest.raises(InputError, match=message):
        fit_files(later, "out", Fitter(**fit), resume=True, **job)
    assert held() == ["a.root"]


def test_resume_ignores_threads_chunks_and_where_the_inputs_now_are(inputs):
    fit_files("in", "out")
    inputs.rename("moved")
    summary = fit_files("moved", "out", Fitter(threads=3), resume=True, chunk_mb=1)
    assert skipped(summary) == [True] * 3


def test_resume_notices_a_changed_input_and_overwrite_redoes_only_that(inputs):
    fit_files("in", "out")
    write_ttree(inputs / "b.root", sample(5))
    with pytest.raises(InputError, match="has changed"):
        fit_files("in", "out", resume=True)
    assert skipped(fit_files("in", "out", resume=True, overwrite=True)) == [True, False, True]


def test_a_new_namesake_does_not_make_resume_fit_a_file_twice(inputs):
    (inputs / "x").mkdir()
    (inputs / "y").mkdir()
    (inputs / "a.root").rename(inputs / "x" / "a.root")
    fit_files("in", "out")
    write_ttree(inputs / "y" / "a.root", sample(5))
    assert fit_files("in", "out", resume=True).tracks == 5
    assert held() == [*NAMES, "y_a.root"]


def test_progress_rises_to_the_whole_job():
    seen = []
    fit_files("in", "out", chunk_mb=0.02, progress=lambda *state: seen.append(state))
    assert seen == sorted(seen)
    assert seen[-1] == (1, 60)


@pytest.mark.parametrize("output", ["x" * 300 + ".root", "new/" + "é" * 200 + "/a.root"])
def test_a_name_that_is_too_long_is_refused_before_any_work(tmp_path, output):
    source = write_ttree(tmp_path / "in.root", sample(3))
    with pytest.raises(InputError, match="too long for an output"):
        fit_files(source, tmp_path / output, progress=lambda *_: pytest.fail("it has begun"))
