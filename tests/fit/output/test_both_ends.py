"""Predictions beyond either end of a track, for muons and for helium."""

import numpy as np
import pytest
from helices import Telescope, Z, beam, box_map, helix, in_field, pixels, uniform
from tracks import STATE, core_width, errors, states

import fastkf
from fastkf import Plane, Slab

FIELD = (0.2, 1.0, 0.3)
HELIUM = fastkf.Particle("helium", 3.727, 2)


@pytest.mark.parametrize(("end", "dz"), [(0, -400.0), (-1, 400.0)])
def test_a_prediction_starts_from_the_nearer_end_and_bends_beyond_the_stack(end, dz):
    rng, telescope = np.random.default_rng(1), Telescope.of_points(Z, 0.01, uniform(FIELD), 0.3)
    values, best = telescope.sample(beam(rng, 12, 2.0), rng)
    fitter = fastkf.Fitter(in_field(pixels(silicon=0.3), box_map(FIELD)))
    there = fitter.extrapolate(fitter.fit(*telescope.points(values)), Z[end] + dz)
    expected = helix(best.states[:, end], dz, FIELD)
    assert np.abs((states(there) - expected) / errors(there)).max() < 0.1


@pytest.mark.parametrize(("direction", "start"), [("up", -700.0), ("down", 1700.0)])
def test_helium_is_predicted_through_finite_slabs_with_honest_errors(direction, start):
    inner = [
        *(Plane(z=z, sigma=0.01, size=2000, material="silicon", thickness=0.3) for z in Z),
        Slab("iron", 100, z=1300, centre=(1000, 0), size=2000),
        Slab("iron", 100, z=-300, centre=(0, 1000), size=2000),
    ]
    world = in_field([*inner, *pixels([-600, 1600])], box_map(FIELD))
    source = {"p": 5, "cos_theta": (0.98, 1), "vertex": ((-200, 200), (-200, 200), start)}
    events = fastkf.simulate(
        800, world, particle=HELIUM, charge=0, direction=direction, hit_truth=True, **source
    )
    events = events[events.nhit == len(world.planes)]
    fitter = fastkf.Fitter(in_field(inner, box_map(FIELD)), particle=HELIUM)
    tracks = fitter.fit({name: events[name][:, 1:-1] for name in ("hit_x", "hit_y", "hit_z")})
    qop = np.asarray(events.hit_true_qop[:, 1])
    np.testing.assert_array_equal(tracks["charge"], 2 * np.sign(qop))
    assert np.median(tracks["p"] * np.abs(qop)) == pytest.approx(2, rel=2e-3)
    for end in 0, -1:
        there = fitter.extrapolate(tracks, np.asarray(events.hit_z[:, end]))
        truth = states({name: events["hit_true_" + name][:, end] for name in STATE})
        pulls = (states(there) - truth) / errors(there)
        np.testing.assert_allclose(core_width(pulls), 1, atol=0.17)
        np.testing.assert_allclose(np.median(pulls, axis=0), 0, atol=0.2)
