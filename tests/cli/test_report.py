import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fastkf._api.fitter import Fitter
from fastkf._cli import main
from fastkf._detector.detector import Detector
from fastkf._detector.stack import Plane, Slab
from fastkf._jobs.files import fit_files
from fastkf._jobs.sample_file import simulate_file
from fastkf._simulate.sample import Simulation

DATA = Path(__file__).parents[1] / "data"
SCORE = Path(__file__).parents[3] / "shared" / "tools" / "score.py"
MIXED = DATA / "mixed.root"
WITHOUT_TRUTH = {"statuses", "spectra", "tracks"}
WITH_TRUTH = WITHOUT_TRUTH | {"pulls", "errors", "resolution", "charge"}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def report(folder, fits, *options):
    assert main(["report", str(fits), "-o", str(folder), *map(str, options)]) == 0
    return strict_json(folder / "report.json"), {path.stem for path in folder.glob("*.png")}


def simulated(folder, n, detector="ical", **options):
    hits, fits = folder / "hits.root", folder / "fits.root"
    simulate_file(Simulation(detector, **options), n, hits)
    fit_files(hits, fits, Fitter(detector))
    return fits, hits


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "a&b.root"
    fit_files(MIXED, path)
    return path


@pytest.fixture(scope="module")
def folder(fits, tmp_path_factory):
    path = tmp_path_factory.mktemp("report")
    assert report(path, fits, "--truth", MIXED)[1] == WITH_TRUTH
    return path


def test_the_page_holds_its_pictures_and_needs_no_other_file(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    embedded = {base64.b64decode(item.removeprefix("data:image/png;base64,")) for item in sources}
    assert embedded == {path.read_bytes() for path in folder.glob("*.png")}
    assert "a&amp;b.root" in page


@pytest.mark.skipif(not SCORE.exists(), reason="needs the reference scorer")
def test_the_figures_are_the_reference_scorers(folder, fits):
    lines = subprocess.check_output([sys.executable, SCORE, fits, MIXED], text=True).splitlines()
    groups = strict_json(folder / "report.json")["groups"]
    assert len(lines) == len(groups) == 3
    for expected in map(json.loads, lines):
        ours = groups[expected.pop("group")]
        for name, value in expected.items():
            assert ours[name] == pytest.approx(value, abs=6e-5)


def test_a_report_is_replaced_only_on_request(folder, fits, capsys):
    before = (folder / "report.html").read_bytes()
    assert main(["report", str(fits), "-o", str(folder)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (folder / "report.html").read_bytes() == before


def test_without_truth_it_shows_what_it_can(tmp_path, fits):
    figures, pictures = report(tmp_path, fits)
    assert pictures == WITHOUT_TRUTH
    assert sum(figures["statuses"].values()) == figures["tracks"] == 500
    assert set(figures["groups"]["all"]) == {"muons", "fitted", "chi2"}


def test_hits_that_have_moved_are_left_out_or_named(tmp_path):
    fits, hits = simulated(tmp_path, 5)
    moved = hits.rename(tmp_path / "moved.root")
    assert report(tmp_path, fits)[1] == WITHOUT_TRUTH - {"tracks"}
    assert report(tmp_path, fits, "--hits", moved, "--overwrite")[1] == WITHOUT_TRUTH


@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [
        (0, {}, set()),
        (20, {"efficiency": 0}, {"statuses"}),
        (1, {}, WITH_TRUTH),
        (100, {"detector": "minos-like"}, WITH_TRUTH),
    ],
    ids=["no track", "no fitted track", "one track", "one coordinate a plane"],
)
def test_unusual_samples_get_a_report(tmp_path, n, options, expected):
    fits, hits = simulated(tmp_path, n, **options)
    figures, pictures = report(tmp_path, fits, "--truth", hits)
    assert figures["tracks"] == n
    assert pictures == expected


def test_a_telescope_has_pulls_but_no_momentum(tmp_path):
    stack = [Plane(sigma=0.005), Slab("silicon", 0.3), Slab("air", 50)] * 6
    fits, hits = simulated(tmp_path, 500, Detector(stack, momentum=5), cos_theta=1)
    figures, pictures = report(tmp_path, fits, "--truth", hits)
    assert pictures == WITH_TRUTH - {"charge"}
    scored = figures["groups"]["all"]
    assert (scored["muons"], scored["charge"], scored["resolution"]) == (500, None, None)
    assert scored["pull_width"][:4] == pytest.approx([1] * 4, abs=0.2)


def test_the_wrong_file_is_named_and_nothing_is_written(tmp_path, fits, capsys):
    for arguments, cause in (
        ([fits, "--truth", DATA / "paper_5gev.root"], "400 entries for 500 fitted tracks"),
        ([fits, "--truth", fits], "tree"),
        ([MIXED], "tracks"),
        ([tmp_path / "absent.root"], "absent.root"),
    ):
        assert main(["report", *map(str, arguments), "-o", str(tmp_path / "out")]) == 1
        assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_truth_of_other_particles_is_refused(tmp_path, capsys):
    fits, _ = simulated(tmp_path, 20)
    other = str(tmp_path / "other.root")
    assert main(["simulate", "-n", "20", "--seed", "77", "-o", other]) == 0
    assert main(["report", str(fits), "--truth", other, "-o", str(tmp_path / "out")]) == 1
    assert "other particles" in capsys.readouterr().err
