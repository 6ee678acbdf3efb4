"""Only the material that a track crosses counts, and only live planes can show a stop."""

import numpy as np
import pytest
from helices import Telescope, Z, beam, box_map, in_field, pixels, uniform
from tracks import assert_identical, core_width, distance, errors, has, pulls

import fastkf
from fastkf import Flag, Plane, Slab

FIELD = (0.2, 1.0, 0.3)


def soft_hits(field):
    rng, telescope = np.random.default_rng(1), Telescope.of_points(Z, 0.01, uniform(field), 0.3)
    parameters = np.hstack([beam(rng, 40, 0.7, 0.03), rng.normal(size=(40, 4 * len(Z)))])
    return telescope.points(rng.normal(telescope.measured(telescope.path(parameters)), 0.01))


@pytest.mark.parametrize("field", [FIELD, (0, 0, 0)], ids=["free", "straight"])
@pytest.mark.parametrize("options", [{}, {"truncated": True}, {"range": True}], ids=str)
@pytest.mark.parametrize("z", [-2000, 3000], ids=["before", "behind"])
def test_lead_outside_the_planes_changes_no_bit(field, options, z):
    planes, hits = pixels(silicon=0.3), soft_hits(field)
    bare, shielded = (
        fastkf.Fitter(in_field(stack, field, momentum=0.7), **options).fit(*hits)
        for stack in (planes, [*planes, Slab("lead", 3000, z=z)])
    )
    assert (bare["status"] == 0).all()
    # p_range counts half of what lies behind the last hit.
    assert_identical(shielded, bare, ignore=["p_range"] * (z > 0))


@pytest.mark.parametrize("thickness", [1, 100])
def test_lead_beside_the_track_changes_nothing_that_matters(thickness):
    planes = pixels(silicon=0.3, size=1500)
    beside = Slab("lead", thickness, z=310, centre=(3000, 0), size=500)
    bare, tracks = (
        fastkf.Fitter(in_field(stack, box_map(FIELD), surrounding="air")).fit(*soft_hits(FIELD))
        for stack in (planes, [*planes, beside])
    )
    assert distance(tracks, bare).max() < 0.03
    np.testing.assert_allclose(errors(tracks), errors(bare), rtol=0.04)


@pytest.mark.parametrize("use_range", [False, True])
def test_a_stop_in_a_wall_is_seen_and_spoils_no_thin_trackers_fit(use_range):
    sensors = [Plane(z=z, sigma=0.01, size=2000, material="silicon", thickness=0.3) for z in Z]
    stack = [*sensors, Slab("iron", 500, z=1400), *pixels([1700, 1800], 1.0)]
    detector = in_field(stack, box_map(FIELD), field_range=(-100, 1100), surrounding="air")
    source = {"p": (0.4, 1.5), "cos_theta": (0.98, 1), "vertex": (0, 0, -10)}
    events = fastkf.simulate(800, detector, charge=0, **source)
    tracks = fastkf.Fitter(detector, range=use_range).fit(events)
    assert np.mean(has(tracks, Flag.STOPPED) == np.asarray(events.true_stopped)) > 0.98
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)


@pytest.mark.parametrize(
    "outline", [{"size": 1200}, {"size": 8000, "tile_pitch": 500, "tile_size": 420}], ids=str
)
def test_leaving_the_live_area_is_no_stop_and_leaves_no_trace(outline):
    layer = [Plane(sigma=5, **outline), Slab("air", 20), Slab("iron", 56, True), Slab("air", 20)]
    detector = fastkf.Detector(layer * 30, field=box_map((0, 1.4, 0)))
    source = {"p": (0.7, 6), "cos_theta": (0.7, 1), "vertex": ((-500, 500), (-500, 500), -10)}
    events = fastkf.simulate(800, detector, charge=0, efficiency=0.95, **source)
    events = events[events.nhit >= 5]
    tracks = fastkf.Fitter(detector).fit(events)
    stopped = has(tracks, Flag.STOPPED)
    assert stopped.sum() > 80
    assert np.asarray(events.true_stopped)[stopped].mean() > 0.99
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)
    free = fastkf.Fitter(detector, truncated=True).fit(events)
    assert np.nanquantile(distance(tracks, free)[~stopped], 0.9) < 0.05


def test_a_muon_that_stops_just_inside_a_magnet_has_the_momentum_of_its_range():
    """Most of its way has no field, so that its bending alone says little."""
    plane = Plane(sigma=8.0)
    absorber, magnet = (Slab("iron", 50.0, magnetised=each) for each in (False, True))
    detector = fastkf.Detector(
        [plane, *[absorber, plane] * 20, *[magnet, plane] * 10],
        field=fastkf.UniformField(0, 1.5, 0),
    )
    hits = fastkf.simulate(
        300, detector, p=(1.4, 1.6), cos_theta=(0.99, 1), vertex=(0, 0, -1), seed=2
    )
    tracks = fastkf.fit(hits, detector)
    inside = tracks["nhit"] >= 23
    assert inside.sum() > 100
    assert has(tracks, Flag.STOPPED)[inside].mean() > 0.9
