"""The manual's examples run, page by page, in a folder that holds the files they name."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from tracks import DATA

import fastkf
from fastkf._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
# A block after this comment needs something that only its reader has.
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def examples(page):
    return [(kind, text) for skip, kind, text in BLOCK.findall(page.read_text()) if not skip]


def run(page):
    """Follow a page in the current folder, and return the names that its Python defines."""
    names = {}
    for kind, text in examples(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "toml" and text.startswith("# "):
            Path(text.split()[1]).write_text(text)
        elif kind == "sh":
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "fastkf"
                assert main(arguments) == 0, line
    return names


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "simulation.md":  # that page makes its own
        for name in "hits.root", "runs/a.root", "extra/day/b.root":
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(DATA / "paper_5gev.root", name)
        fastkf.fit_files("hits.root", "fits.root")
    run(page)


def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = run(TUTORIAL)
    said = capsys.readouterr()
    rows, warning = (text for kind, text in examples(TUTORIAL) if kind == "text")
    assert "Its integral across the z axis is 0.5 T m." in said.out
    assert Path("run.csv").read_text().startswith(rows.splitlines()[0])
    (warned,) = (line for line in said.err.splitlines() if "chi2/ndf" in line)  # the first fit's
    assert re.sub(r"is 1\d\.", "is 15.", warned) == warning.strip()

    for number, plane in enumerate(fastkf.load_detector("aligned.toml").planes):
        secret = names["secret"].get(number, (0,) * 6)
        assert (*plane.offset, *plane.offset_angles) == pytest.approx(secret, abs=0.03)

    first, tracks = map(fastkf.read_tracks, ("first.root", "tracks.root"))
    assert (first.size, tracks.size) == pytest.approx((2000, 2000), rel=0.02)
    assert np.mean(tracks["status"] == 0) > 0.99
    assert np.nanmedian(tracks["chi2"] / tracks["ndf"]) == pytest.approx(0.6, abs=0.1)
    assert np.mean(tracks["nhit"] >= 14) > 0.8

    def line(fits):
        low, middle, high = np.nanpercentile(fits["p"][fits["event"] < 1000], [16, 50, 84])
        return middle, (high - low) / 2 / middle

    assert line(tracks) == (pytest.approx(4, abs=0.01), pytest.approx(0.01, abs=0.005))
    assert line(first)[0] > 4.1
    assert line(first)[1] > 2 * line(tracks)[1]
    for path in re.findall(r"`(\w+/\w+\.\w+)`", TUTORIAL.read_text()):
        assert Path(path).is_file()
    assert Path("spectrum.png").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            plain = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in plain]


def test_every_status_and_flag_is_in_the_manual():
    text = (ROOT / "docs" / "fitting.md").read_text()
    for member in *fastkf.Status, *fastkf.Flag:
        assert f"| {member.value} | `{member.name}` |" in text
