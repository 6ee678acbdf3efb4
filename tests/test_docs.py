"""The manual's examples run, page by page, in a folder that holds the files they name."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from tracks import DATA

import fastkf
from fastkf._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block after this comment needs something that only its reader has.
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def examples(page):
    return [(kind, text) for skip, kind, text in BLOCK.findall(page.read_text()) if not skip]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "simulation.md":  # that page makes its own
        for name in "hits.root", "runs/a.root", "extra/day/b.root":
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(DATA / "paper_5gev.root", name)
        fastkf.fit_files("hits.root", "fits.root")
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
