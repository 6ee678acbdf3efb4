"""A detector of one projection has NaN in y, which must not blank the pictures of x."""

import numpy as np
import pytest

import fastkf
from fastkf import Detector, Plane, UniformField
from fastkf._cli import main
from fastkf._io.detector_files.writer import write_detector
from fastkf._report.event_picture import Event, event_figure

WIRES = {"pitch": 30, "sigma": 0.2, "drift": "round"}
ZS = np.add.outer([0, 400, 800], 26 * np.arange(4)).ravel()
TUBES = Detector(
    [Plane(0, z=z, first_strip=15 * (k % 2), **WIRES) for k, z in enumerate(ZS)],
    field=UniformField(0, 0.5, 0),
    field_range=(-99, 999),
)


def test_an_event_shows_its_circles_and_the_track_that_touches_them():
    hits = fastkf.simulate(1, TUBES, vertex=(0, 0, -10))
    track = {name: column[0] for name, column in fastkf.fit(hits, TUBES, smooth=True).items()}
    columns = {name: hits[name][0].to_numpy() for name in ("hit_u", "hit_z", "hit_drift")}
    event = Event("one", columns, [track | {"track": 0, "hit_index": np.arange(12)}])
    (axes,) = event_figure(event, TUBES).axes
    _, circles, path, _ = (line.get_xydata() for line in axes.lines[-4:])
    assert np.count_nonzero(np.isnan(circles[:, 0])) == 12
    assert path[:, 1] == pytest.approx(track["smooth_x"].to_numpy())


def test_the_report_draws_such_tracks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_detector(TUBES, "tubes.toml")
    for command in (
        "simulate -n 200 -o hits.root --detector tubes.toml --vertex-z -10",
        "fit hits.root -o fits.root --detector tubes.toml --dut 5",
        "report fits.root -o report --truth hits.root",
    ):
        assert main(command.split()) == 0
    assert {"tracks.png", "dut_5.png"} <= {path.name for path in (tmp_path / "report").iterdir()}
