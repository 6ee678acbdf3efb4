"""What the alignment finds beside x and y: hot channels, drift curves and z."""

import json

import awkward as ak
import numpy as np
import pytest
from misalignments import hits_of, pulls, random_moves, rms

import fastkf
from fastkf import Detector, Fitter, InputError, Plane
from fastkf._align.hot_channels import find_hot_channels
from fastkf._api.hit_arrays import flatten_hits

SENSOR = {"pitch": 0.02, "size": 20, "first_strip": -9.99, "material": "silicon", "thickness": 0.05}
TELESCOPE = Detector([Plane(z=150 * k, **SENSOR) for k in range(6)], momentum=5, direction="up")
BEAM = {"cos_theta": (1 - 2e-6, 1), "vertex": ((-5, 5), (-5, 5), -10), "threads": 1}
TIMES = np.linspace(0, 400, 41)
TRUE_CURVE = np.c_[TIMES, 15.5 * (TIMES / 400) + 1.2 * np.sin(np.pi * TIMES / 400)]


def hot_in(events, detector):
    names = Fitter(detector).columns(events.fields)
    return find_hot_channels([flatten_hits(events, names, None)], detector).applied(detector)


def test_hot_pixels_are_masked_in_the_file_and_shown_in_the_report(tmp_path):
    hot = {1: [(3, 900)], 4: [(500, 500), (500, 501), (501, 500), (501, 501), (999, 0)]}
    noisy = TELESCOPE._with_planes({k: {"masked_pixels": each} for k, each in hot.items()})
    moves = random_moves(TELESCOPE, [0, 5], 0, 0.3, 0.3, 0, 0, 0, 3e-3)
    events = hits_of(noisy, moves, 800, raw="pixels", cluster_size=2, hot_rate=0.3, **BEAM)
    paths = {"output": tmp_path / "aligned.toml", "report": tmp_path}
    result = fastkf.align(events, fitter=Fitter(TELESCOPE, find=True), fix=[0, 5], **paths)
    written = fastkf.load_detector(paths["output"])
    assert [p.masked_pixels for p in written.planes] == [p.masked_pixels for p in noisy.planes]
    assert abs(pulls(result, moves)).max() < 4
    assert json.loads((tmp_path / "alignment.json").read_text())["hot_channels"] == [
        0,
        1,
        0,
        0,
        5,
        0,
    ]
    assert (tmp_path / "hot_channels.png").exists()


def test_hot_pixels_that_are_given_as_points_are_left_out_of_the_search():
    moves = random_moves(TELESCOPE, [0, 5], 2, 0.4, 0.4, 0, 0, 0, 0)
    tracks, spots = (
        hits_of(TELESCOPE, moves, 600, **BEAM),
        np.random.default_rng(0).normal(0, 4, (2, 6)),
    )
    more = dict(zip(("hit_x", "hit_y", "hit_z"), (*spots, TELESCOPE.plane_z), strict=True))
    hits = {name: np.c_[tracks[name].to_numpy(), np.tile(more[name], (600, 1))] for name in more}
    result = fastkf.align(hits, None, Fitter(TELESCOPE, find=True), fix=[0, 5])
    assert abs(pulls(result, moves)).max() < 4
    assert result.warnings == ("planes 0-5: hot spots were left out; a mask needs channel numbers",)


def test_hot_strips_are_found_in_their_own_view():
    noisy = TELESCOPE._with_planes({2: {"masked_strips": [(0, 0), (1, 400), (1, 401)]}})
    events = fastkf.simulate(2000, noisy, raw="strips", hot_rate=0.2, random_hits=3, **BEAM)
    assert hot_in(events, TELESCOPE).stack == noisy.stack


def test_a_sound_strip_among_dead_ones_is_not_hot():
    strips = np.random.default_rng(0).choice([*range(20), 25, *range(30, 50)], (9000, 1))
    events = ak.Array({"hit_strip": strips, "hit_layer": 0 * strips, "hit_view": 0 * strips})
    assert hot_in(events, TELESCOPE).stack == TELESCOPE.stack


@pytest.mark.parametrize("raw", ["strips", "pixels"])
@pytest.mark.parametrize("spot", [0, 0.03, 0.3])
def test_a_narrow_beam_is_not_hot(raw, spot):
    beam = {"cos_theta": 1, "vertex": ((0.01 - spot, 0.01 + spot),) * 2 + (-10,), "threads": 1}
    events = fastkf.simulate(5000, TELESCOPE, raw=raw, **beam)
    assert hot_in(events, TELESCOPE).stack == TELESCOPE.stack


def test_shifts_in_z_end_at_one_place_from_any_start():
    moves = random_moves(TELESCOPE, [0, 5], 1, 0.1, 0.1, 3, 0, 0, 1e-3)
    hits, ends = hits_of(TELESCOPE, moves, 2500, **BEAM), []
    for start in 0, 8:
        fitter = Fitter(TELESCOPE.aligned({k: (0, 0, start * (-1) ** k) for k in (1, 2, 3, 4)}))
        result = fastkf.align(hits, None, fitter, fix=[0, 5], free="x,y,z,rz")
        assert result.weak_modes == ()
        assert len(result.iterations) <= 6
        ends.append([plane.offset[2] for plane in result.detector.planes[1:5]])
    errors = result.errors[1:5, 2]
    assert (abs(np.subtract(*ends)) < 0.2 * errors).all()
    assert (abs(ends[0] - moves[1:5, 2]) < 3.5 * errors).all()


def chambers(drift, curve):
    wires = {"pitch": 30, "sigma": 0.2, "drift": drift, "drift_curve": curve}
    zs = np.add.outer([0, 400, 800], 26 * np.arange(4)).ravel()
    planes = [Plane(0, z=z, first_strip=15 * (k % 2), **wires) for k, z in enumerate(zs)]
    return Detector(planes, momentum=10, direction="up")


def drift_hits(drift, moves, count=2000):
    beam = {"cos_theta": (0.9, 1), "vertex": ((-300, 300), 0, -10), "threads": 1}
    return hits_of(chambers(drift, TRUE_CURVE), moves, count, **beam)


@pytest.mark.parametrize(
    ("drift", "start", "free"),
    [("round", [(0, 0), (400, 15.5)], "x,y,rz,drift"), ("flat", (), "drift")],
)
def test_drift_curves_are_fitted_with_the_shifts(drift, start, free, tmp_path):
    detector = chambers(drift, start)
    moves = random_moves(detector, [0, 11], 0, 0.5 * ("x" in free), 0, 0, 0, 0, 0)
    result = fastkf.align(
        drift_hits(drift, moves), None, Fitter(detector), fix=[0, 11], free=free, report=tmp_path
    )
    given, distances = np.transpose(result.detector.planes[5].drift_curve)
    off = distances - np.interp(given, *TRUE_CURVE.T)
    assert len(given) > 10
    assert abs(off[0]) < 0.15  # at the wire, the sides hide a distance under one error
    assert abs(off[distances < 14][1:]).max() < 0.05
    assert rms((off / result._curves[0].errors)[distances < 14][2:]) < 1.6  # the cell ends at 15
    assert abs(result.corrections - moves).max() < 0.03
    assert result.iterations[-1].chi2_per_ndf == pytest.approx(1, abs=0.1)
    assert ("every rotation about z" in "".join(result.weak_modes)) == ("rz" in free)
    assert (tmp_path / "drift_curves.png").exists()


def test_a_drift_curve_needs_drift_planes_and_their_hits():
    hits = {"hit_u": [[0.0] * 12], "hit_layer": [list(range(12))]}
    with pytest.raises(InputError, match="no plane has drift"):
        fastkf.align(hits, None, Fitter(TELESCOPE), free="x,drift")
    with pytest.raises(InputError, match="need hit_drift"):
        fastkf.align(hits, None, Fitter(chambers("flat", ())), free="drift")
