import json
from pathlib import Path

import pytest

from fastkf._cli import main

DATA = Path(__file__).parents[1] / "data"
PICTURES = {"field", "pulls", "resolution", "charge", "determinant"}
PICTURES |= {"exact_against_mankel", "exact_against_none", "exact_against_scattering"}


@pytest.mark.parametrize(
    ("arguments", "momenta"),
    [(["-n", "300"], 7), ([str(DATA / "paper_5gev.root")], 1)],
    ids=["simulated", "geant4"],
)
def test_the_study_finds_what_the_paper_found(tmp_path, arguments, momenta):
    assert main(["paper", *arguments, "-o", str(tmp_path)]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == PICTURES
    figures = json.loads((tmp_path / "paper.json").read_text())
    exact, mankel, none, scattering = figures["scores"].values()
    assert exact["pull_width"] == pytest.approx([1] * 5, abs=0.25)
    assert mankel["resolution"] == pytest.approx(exact["resolution"], rel=0.1)
    assert 0 < figures["mankel_against_exact"]["median_qop_shift_in_sigma"] < 0.2
    assert none["cos_theta_resolution"] > 1.5 * exact["cos_theta_resolution"]
    assert scattering["resolution"] < 1.05 * exact["resolution"]
    assert figures["scattering_against_exact"]["median_qop_shift_in_sigma"] > 0.02
    assert "worse than" in figures["verdicts"]["none"]
    assert len(figures["curves"]["p"]["0.95"]) == momenta
    assert figures["determinant_test"]["steps"] > 10_000
    assert figures["determinant_test"]["passed"] < 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-n", "3"], "at least 20 tracks"),
        ([str(DATA / "mixed.root"), "-n", "50"], "for the simulation"),
        ([str(DATA / "step_truth.json")], "step_truth.json"),
    ],
)
def test_a_study_that_cannot_run_says_why(tmp_path, capsys, arguments, cause):
    assert main(["paper", *arguments, "-o", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
