"""Whatever a folder, pattern or list holds is fitted or reported."""

import errno
import os
import shutil
from pathlib import Path

import pytest
import uproot
from hit_files import sample, write_ttree
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import fastkf
from fastkf._cli import main
from fastkf._jobs.input_search import FoundInputs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.makedirs("in/day")
    write_ttree("in/a.root", sample(3))


def fitted(summary):
    return [str(file.input) for file in summary.files if not file.error]


def test_a_folder_accounts_for_all_that_it_holds(capsys):
    os.mkdir("disk2")
    for name in "in/b.pool.root.1", "in/day/NO_SUFFIX", "in/.hidden.root", "disk2/c.root":
        shutil.copy("in/a.root", name)
    Path("in/log.txt").write_text("all well")
    for link, target in (
        ("linked", "../disk2"),
        ("loop", "."),
        ("same.root", "a.root"),
        ("gone", "x"),
    ):
        os.symlink(target, f"in/{link}")
    summary = fastkf.fit_files("in", "out")
    assert fitted(summary) == [
        "in/a.root",
        "in/b.pool.root.1",
        "in/day/NO_SUFFIX",
        "in/linked/c.root",
    ]
    assert summary.left_out == {
        "in/.hidden.root": "hidden",
        "in/gone": "a dead link",
        "in/log.txt": "not ROOT, Parquet or CSV",
        "in/loop": "the same folder as in",
        "in/same.root": "the same file as in/a.root",
    }
    assert main(["fit", "in", "-o", "out", "--resume"]) == 0
    printed, logged = capsys.readouterr()
    assert "Left out 5" in printed
    assert [name for name in summary.left_out if f"left out: {name} (" not in logged] == []


NAMES = st.sampled_from(["a", ".b", "c.root", "d.root.2", "e.csv.gz", "f.txt", "[g]", "out"])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(NAMES, min_size=1, max_size=3), max_size=8),
    st.sampled_from(["", "**", "*", "**/*"]),
)
def test_no_file_is_passed_over_in_silence(tmp_path_factory, paths, pattern):
    top = tmp_path_factory.mktemp("tree")
    for path in [top / "first.root", *(top.joinpath(*parts) for parts in paths)]:
        if not any(parent.is_file() for parent in path.parents):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
    found = FoundInputs(top / pattern, top / "out")
    accounted = {address.file for address in found.files} | set(map(Path, found.left_out))
    for file in filter(Path.is_file, top.rglob("*")):
        assert accounted & {file, *file.parents}


@pytest.mark.parametrize("given", ["in", "in/**/*.root"])
def test_a_folder_that_cannot_be_listed_is_a_failure(monkeypatch, given):
    def listdir(path, real=os.listdir):
        if str(path) == "in/day":
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path)

    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(fastkf.InputError, match=r"1 of 2 files failed.*in/day: Permission denied"):
        fastkf.fit_files(given, "out/")
    assert os.listdir("out") == ["a.root"]


@pytest.mark.parametrize("given", ["@lists/all", "lists/all.txt"])
def test_a_list_names_files_patterns_trees_and_lists(given):
    os.mkdir("lists")
    for name in "lists/beside.root", "in/day/b.root", "in/with space.root":
        shutil.copy("in/a.root", name)
    Path("lists/more").write_text(f"{Path('in/with space.root').absolute()}\n")
    text = (
        "# the first run\n\nin/a.root:events\r\n  beside.root \nin/day/*.root\n@more\nlost.root\n"
    )
    Path(given.removeprefix("@")).write_text(text)
    summary = fastkf.fit_files(given, "out", check=False)
    assert sorted(os.listdir("out")) == ["a.root", "b.root", "beside.root", "with space.root"]
    assert [file.error[:29] for file in summary.failed] == ["no such file: lists/lost.root"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@in/list", "line 1: in/list is listed twice, or lists itself"),
        ("\nb.root", "line 2: b.root is both beside the list and in this folder"),
        ("*.csv", "line 1: no file matches"),
        ("# nothing", "no input files"),
    ],
)
def test_a_list_that_cannot_be_followed_is_refused(text, message):
    Path("in/list").write_text(text)
    shutil.copy(shutil.copy("in/a.root", "b.root"), "in")
    with pytest.raises(fastkf.InputError, match=message):
        fastkf.fit_files("@in/list", "out")


def test_lists_may_not_be_nested_without_end():
    for depth in range(9):
        Path(f"{depth}").write_text(f"@{depth + 1}")
    with pytest.raises(fastkf.InputError, match="nested 8 deep"):
        fastkf.fit_files("@0", "out")


def test_two_trees_of_one_file_are_two_inputs():
    with uproot.update("in/a.root") as file:
        file["late/hits"] = sample(5)
    trees = ["in/*.root:events", "in/a.root:late/hits"]
    assert fastkf.fit_files(trees, "out").tracks == 8
    assert sorted(os.listdir("out")) == ["a_events.root", "a_late_hits.root"]
    assert all(file.skipped for file in fastkf.fit_files(trees, "out", resume=True).files)
    with pytest.raises(fastkf.InputError, match="another input"):
        fastkf.fit_files(trees[1], "out/a_events.root", resume=True)


ODD_NAMES = [
    "a b",
    "a:b",
    "x.root:y",
    "[1]*?",
    "~nobody_here",
    "@x",
    "100%{0}",
    "a\nb",
    "é" * 125,
    "\udce9",
    "a::b",
]


@pytest.mark.parametrize("stem", ODD_NAMES, ids=ascii)
def test_any_legal_name_works_in_every_command(stem, monkeypatch):
    hits, field = f"{stem}.root", f"{stem}.txt"
    try:
        Path(field).write_text(
            "".join(f"{x} {y} 0 1.5\n" for x in (-3e4, 3e4) for y in (-3e4, 3e4))
        )
    except (OSError, UnicodeError):
        pytest.skip("not a legal name on this file system")
    assert main(["simulate", "-n", "20", "-o", hits, "--field-map", field]) == 0
    for kind in "parquet", "root", "root":
        job = ["fit", hits, "-o", f"{stem}/", "--field-map", field, "--format", kind, "--resume"]
        assert main(job) == 0
    fits = sorted(Path(stem).iterdir())
    assert [fastkf.read_tracks(path).size for path in fits] == [20, 20]
    if stem in ODD_NAMES[2::7] or stem.startswith("~"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # no picture holds a name
        assert main(["report", str(fits[0]), "--truth", hits, "-o", f"{stem}.d"]) == 0


@pytest.mark.parametrize(
    "job",
    [
        {"inputs": None},
        {"inputs": [3]},
        {"inputs": []},
        {"inputs": "a\0b"},
        {"inputs": "a" * 5000},
        {"output": None},
        {"output": "a" * 300 + ".root"},
        {"output": "in/a.root/b.root"},
        {"format": ["root"]},
        {"tree": 3},
        {"columns": ["x"]},
        {"length_unit": 3},
        {"copy": 3},
        {"chunk_mb": "3"},
        {"progress": 3},
        {"client": "tcp://127.0.0.1"},
    ],
    ids=lambda job: repr(job)[:30],
)
def test_every_bad_argument_raises_input_error(job):
    with pytest.raises(fastkf.InputError) as refusal:
        fastkf.fit_files(**{"inputs": "in/a.root", "output": "o.root"} | job)
    assert "Error: " not in str(refusal.value)
