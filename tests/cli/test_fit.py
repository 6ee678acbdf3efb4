import io
import os
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hit_files import SAMPLE, assert_same, sample, write_ttree

import fastkf
from fastkf._api.fitter import Fitter
from fastkf._cli import main
from fastkf._io.results.reader import read_results
from fastkf._version import __version__

HITS = sample()
PRESETS = Path(fastkf.__file__).parent / "_presets"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ttree("hits.root", HITS)


def fit(command):
    return main(["fit", *command.split()])


def test_the_summary_gives_tracks_statuses_and_rate(capsys):
    assert main(["fit", str(SAMPLE), "-o", "fits.root"]) == 0
    status = read_results("fits.root").columns["status"]
    captured = capsys.readouterr()
    first, fitted, *_, last = captured.out.splitlines()
    assert first.startswith(f"{len(status):,} tracks in ")
    assert first.endswith("tracks/s)")
    assert fitted.split()[:2] == ["ok", f"{np.sum(status == 0):,}"]
    assert (last, captured.err) == ("Wrote fits.root", "")


def test_the_summary_counts_the_flags_that_cast_doubt(capsys):
    zigzag = 60.0 * (ak.local_index(HITS["hit_y"]) % 2) * (np.arange(40) < 7)
    write_ttree("poor.root", HITS | {"hit_y": HITS["hit_y"] + zigzag}, step=5)
    job = fastkf.fit_files("poor.root", "a.root", chunk_mb=0.02)
    flags = fastkf.read_tracks("a.root")["flags"]
    assert job.flags == +Counter({flag.name: np.sum(flags & flag > 0) for flag in fastkf.Flag})
    assert job.flags["POOR_FIT"] >= 7
    assert fit("poor.root -o b.root") == 0
    counted = capsys.readouterr().out.partition("flagged:\n")[2].splitlines()[:-1]
    assert [line.split()[:2] for line in counted] == [["poor_fit", str(job.flags["POOR_FIT"])]]


@pytest.mark.parametrize("quiet", ["", "--quiet"])
def test_a_terminal_gets_a_progress_bar_unless_quiet(monkeypatch, quiet):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    assert fit(f"hits.root -o fits.root {quiet}") == 0
    assert ("%|" in sys.stderr.getvalue()) == (not quiet)


def test_the_options_reach_the_fit():
    flags = "--noise mankel --range --smooth --particle pion --direction up --momentum 2"
    assert fit(f"hits.root -o fits.parquet {flags}") == 0
    options = {"noise": "mankel", "particle": "pion", "direction": "up", "momentum": 2.0}
    fitter = Fitter(range=True, smooth=True, **options)
    assert_same(Path("fits.parquet"), dict(fitter.fit(ak.Array(HITS))))


def test_a_reversed_field_map_reverses_the_charges():
    Path("map.txt").write_text("".join(f"{x} {y} 0 15\n" for x in (0, 48) for y in (0, 16)))
    flags = (
        "--field-map map.txt --field-length-unit m --field-unit kG --field-offset -24000 -8000 0"
    )
    assert fit(f"hits.root -o plus.root {flags}") == 0
    assert fit(f"hits.root -o minus.root {flags} --field-scale -1") == 0
    plus, minus = (read_results(name).columns for name in ("plus.root", "minus.root"))
    good = (plus["status"] == 0) & (minus["status"] == 0)
    assert np.mean(plus["charge"][good] == -minus["charge"][good]) > 0.9


def test_the_detector_file_describes_the_input_and_options_override_it():
    write_ttree("own.root", {f"c{name}": column for name, column in HITS.items()}, tree="T")
    table = '\n[input]\ntree = "T"\ncolumns = { event = "cevent", x = "chit_x", y = "wrong" }\n'
    Path("own.toml").write_text((PRESETS / "ical.toml").read_text() + table)
    Path("ical_field.npz").write_bytes((PRESETS / "ical_field.npz").read_bytes())
    assert (
        fit("own.root -o own_fits.root --detector own.toml --column y=chit_y --column z=chit_z")
        == 0
    )
    assert fit("hits.root -o fits.root") == 0
    assert_same(Path("own_fits.root"), Path("fits.root"))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("hist.root -o out.root", ["no such file", "hits.root"]),
        ("*.csv -o out", ["no file matches"]),
        ("hits.root -o out.root --tree T", ["no tree 'T'", "events (TTree)"]),
        ("flat.root -o out.root", ["flat.root", "need hit_x and hit_y", "has: event"]),
        ("hits.root -o out.root --column hit_x=X1", ["no column 'X1'", "hit_y"]),
        ("hits.root -o out.root --column hit_x", ["OURS=YOURS"]),
        ("hits.root -o out.root --length-unit cm", ["plane"]),
        ("hits.root -o out.root --detector icall", ["Did you mean 'ical'"]),
        ("hits.root -o out.root --field-scale 2", ["--field-scale needs --field-map"]),
        ("hits.root -o out.root --threads 0", ["threads"]),
        ("hits.root -o out.root --chunk-mb 0", ["positive"]),
        ("hits.root -o out.csv", [".root or .parquet"]),
        ("hits.root flat.root -o out.root", ["need a folder"]),
        ("hits.root -o flat.root", ["--overwrite"]),
        ("hits.root -o flat.root --field-map flat.root --overwrite", ["is an input"]),
        ("hits.root -o flat.root/out.root", ["flat.root"]),
    ],
)
def test_a_mistake_gets_one_line_that_says_what_is_there(capsys, command, words):
    write_ttree("flat.root", {name: HITS[name] for name in ("event", "hit_x")})
    assert fit(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert [word for word in words if word not in line] == []
    assert sorted(os.listdir()) == ["flat.root", "hits.root"]


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [
        ("pyarrow.parquet", "-o out.parquet", "fastkf[parquet]"),
        ("distributed", "-o out.root --scheduler unused", "fastkf[dask]"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(monkeypatch, capsys, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert fit(f"hits.root {flags}") == 1
    assert f"pip install '{extra}'" in capsys.readouterr().err


def test_a_failed_file_is_named_once_and_sets_the_exit_status(capsys):
    Path("bad.root").write_text("not ROOT")
    assert fit("bad.root hits.root -o out") == 1
    captured = capsys.readouterr()
    assert captured.err.count("bad.root is not a ROOT file") == 1
    assert "Wrote out/hits.root" in captured.out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_job_leaves_nothing(monkeypatch, capsys, number):
    monkeypatch.setattr(Fitter, "fit", lambda *_, **__: signal.raise_signal(number))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert fit("hits.root -o out.root") == 130
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (capsys.readouterr().err, os.listdir()) == ("fastkf: interrupted\n", ["hits.root"])


def test_the_version_is_printed_without_loading_numba():
    command = [sys.executable, "-X", "importtime", "-m", "fastkf", "--version"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stdout == f"fastkf {__version__}\n"
    assert "numba" not in run.stderr


def test_a_pattern_does_not_take_the_jobs_own_outputs_for_inputs(capsys):
    command = "**/*.root -o fits/ --resume"
    assert fit(command) == 0
    assert fit(command) == 0
    assert "Kept 1 finished file" in capsys.readouterr().out
    write_ttree("fits/more.root", HITS)
    assert fit(command) == 1
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("scale", "shift", "hint"), [(0.1, 0, "median chi2/ndf is 0."), (1, 1e5, "too little field")]
)
def test_a_wrong_unit_or_origin_across_the_planes_gets_a_warning(capsys, scale, shift, hint):
    events = fastkf.simulate(200)
    columns = {name: events[name] * scale + shift for name in ("hit_x", "hit_y")}
    write_ttree("odd.root", columns | {"hit_z": events.hit_z})
    assert fit("odd.root -o fits.root") == 0
    assert hint in capsys.readouterr().err


def test_a_negative_number_may_have_an_exponent():
    field = PRESETS / "ical_field.npz"
    for name, offset in ("a", "-2e2"), ("b", "-200"):
        assert fit(f"hits.root -o {name}.root --field-map {field} --field-offset {offset} 0 0") == 0
    assert read_results("a.root").metadata == read_results("b.root").metadata
