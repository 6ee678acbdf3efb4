import io
import json
import math

import matplotlib.image
import numpy as np
import pytest
from tracks import DATA

import fastkf
from fastkf._cli import main
from fastkf._report.budget import BudgetLines
from fastkf._report.detector_picture import detector_figure


def shown(capsys, *arguments):
    assert main(["show", *map(str, arguments)]) == 0
    return " ".join(capsys.readouterr().out.split())


def test_a_repeated_stack_is_listed_once_with_its_totals(capsys):
    text = shown(capsys, "mini-ical")
    assert "10 times, every 101 mm:" in text
    assert "0 0, 1 .. 9 | measures x and y, pitch 30, sigma 8.66" in text
    assert f"iron 616 {616 / 17.575:.4g} {61.6 * 7.874:.4g}" in text
    assert f"in 11 magnetised slabs. Its integral across the z axis is {0.616 * 1.43:.4g}" in text


def test_a_page_and_a_picture_are_written_once(capsys, tmp_path):
    text = shown(capsys, DATA / "spectrometer.toml", "-o", tmp_path)
    assert "300 2 measures x and y, sigma 0.01, tilt (0, 10) deg" in text
    figures = json.loads((tmp_path / "detector.json").read_text())
    silicon = 0.3 * (11 + 1 / math.cos(math.radians(10)))
    lengths = 1000 / 17.575 + silicon / 93.7 + (3200.3 - silicon) / 303921
    assert figures["radiation_lengths"] == pytest.approx(lengths, rel=1e-5)
    _, _, z, _, by, _ = np.loadtxt(DATA / "spectrometer_field.txt")[:25].T
    assert figures["field_integral"] == pytest.approx(np.trapezoid(by, z) / 1000, rel=1e-3)
    assert matplotlib.image.imread(tmp_path / "detector.png").std() > 0.1
    assert main(["show", "ical", "-o", str(tmp_path)]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_material_is_summed_beside_a_beam_hole(capsys, tmp_path):
    (tmp_path / "hole.toml").write_text(
        "format = 2\n"
        'stack = [{ plane = "p", z = [0, 50], centre = [[-25, 0], [25, 0]] }]\n'
        'planes.p = { sigma = 1, size = 40, material = "silicon", thickness = 0.5 }\n'
    )
    text = shown(capsys, tmp_path / "hole.toml", "-o", tmp_path / "out")
    assert "Material along the line" in text
    assert f"silicon 1 {1 / 93.7:.4g}" in text
    assert "There is no field." in text


@pytest.mark.filterwarnings("error:Glyph", "error:constrained_layout")
def test_a_materials_name_is_drawn_as_text():
    names = {r"$\ce{PbWO4}$": r"$\ce{PbWO4}$", "_iron": "_iron", "é鉛\udce9\n": r"é\u925b\udce9\n"}
    names["x" * 300] = "x" * 21 + "..."
    slabs = [fastkf.Slab(fastkf.Material(name, 7, 17, 286, 26, 0.46), 5) for name in names]
    detector = fastkf.Detector([fastkf.Plane(sigma=1), *slabs, fastkf.Plane(sigma=1)])
    lines = BudgetLines(detector)
    figure = detector_figure(detector, lines.extent, lines.typical())
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    shown = {text.get_text() for text in figure.subfigs[0].legends[0].get_texts()}
    assert shown == {"planes", *names.values()}
