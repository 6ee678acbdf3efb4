"""Simulated tracks fitted in detectors whose planes are turned, finite, tiled or side by side."""

import math

import awkward as ak
import numpy as np
import pytest
from tracks import STATE, core_width, errors, has, states

from fastkf import Detector, Fitter, Flag, Particle, Plane, Slab, UniformField, simulate

Z = np.arange(8) * 100.0
SIDES = (-1) ** np.arange(8)
BEAM = {"p": (1, 10), "cos_theta": (0.99, 1), "charge": 0, "vertex": ((-20, 20), (-20, 20), -80)}


def sensor(z, angles=(0, 90), **options):
    usual = {"sigma": 0.02, "size": 500, "material": "silicon", "thickness": 0.3, "rotation": 1}
    return Plane(angles, z=z, **usual | options)


def tracker(stack):
    everywhere = -math.inf, math.inf
    return Detector(stack, surrounding="air", field=UniformField(0, 1, 0), field_range=everywhere)


def moves(count, *sizes):
    return dict(enumerate(np.random.default_rng(0).normal(0, sizes, (count, 6))))


TRACKERS = {
    "tilted": tracker([sensor(z, tilt=(0, 15)) for z in Z]),
    "turned every way": tracker(
        [
            sensor(z, sigma=(0.01, 0.05), size=300, tilt=(8 * side, -10), rotation=z / 4)
            for z, side in zip(Z, SIDES, strict=True)
        ]
    ),
    "tilted strips": tracker(
        [sensor(60 * k, 90 * (k % 2) + 5, tilt=(15, 0), centre=(3, 4)) for k in range(12)]
    ),
    "aligned": tracker([sensor(z, tilt=(0, 5)) for z in Z]).aligned(moves(8, 1, 1, 2, 1, 1, 1)),
    "side by side": tracker(
        [sensor(z, size=(300, 600), centre=(x, 0)) for z in Z for x in (-151, 151)]
    ).aligned(moves(16, 0.2, 0.2, 0, 0, 0, 0.01)),
    "staggered": tracker(
        [sensor(z + x / 100, size=(300, 600), centre=(x, 0)) for z in Z for x in (-145, 145)]
    ),
    "tiled": tracker([sensor(z, tile_pitch=20, tile_size=19, rotation=z / 9) for z in Z]),
    "lead on one side": tracker(
        [*map(sensor, Z), Slab("lead", 10, z=350, size=600, centre=(300, 0))]
    ),
}


def assert_unit_pulls(tracks, events):
    fitted = tracks["status"] == 0
    assert fitted.mean() > 0.995
    truth = np.stack([np.asarray(events[f"true_{name}"]) for name in STATE], axis=-1)
    # On a tilted plane, the fit's z is that of its own crossing.
    truth[:, :2] += truth[:, 2:4] * (tracks["z"] - np.asarray(events.true_z))[:, None]
    pulls = ((states(tracks) - truth) / errors(tracks))[fitted]
    np.testing.assert_allclose(core_width(pulls), 1, atol=0.15)
    np.testing.assert_allclose(np.median(pulls, axis=0), 0, atol=0.1)
    assert np.mean(abs(pulls).max(axis=1) > 5) < 0.02
    assert 0.85 < np.median((tracks["chi2"] / tracks["ndf"])[fitted]) < 1.1


@pytest.mark.parametrize("left_out", ["hit_layer", "hit_z"])
@pytest.mark.parametrize("name", TRACKERS)
def test_pulls_have_unit_width(name, left_out):
    events = simulate(3000, TRACKERS[name], **BEAM)
    events = events[events.nhit >= 6]
    hits = events[[column for column in events.fields if column != left_out]]
    assert_unit_pulls(Fitter(TRACKERS[name]).fit(hits), events)


def test_strip_numbers_of_turned_sensors_give_unit_pulls():
    readout = {"pitch": 0.07, "sigma": 0.03, "size": 300, "centre": (5, -8)}
    detector = tracker(
        [
            sensor(1.5 * z, tilt=(0, 20 * side), rotation=z / 10, **readout)
            for z, side in zip(Z, SIDES, strict=True)
        ]
    )
    events, raw = (simulate(3000, detector, raw=raw, **BEAM) for raw in (False, True))
    strips = raw[events.nhit >= 6][["hit_layer", "hit_view", "hit_strip"]]
    assert_unit_pulls(Fitter(detector).fit(strips), events[events.nhit >= 6])


def test_helium_has_unit_pulls():
    detector, helium = TRACKERS["tilted"], Particle("helium", 3.7274, charge=2)
    events = simulate(3000, detector, particle=helium, **BEAM | {"p": (2, 10)})
    assert_unit_pulls(Fitter(detector, particle=helium).fit(events), events)


def test_holes_are_the_live_planes_that_gave_no_hit():
    detector = TRACKERS["tiled"]
    whole, patchy = (simulate(2000, detector, efficiency=share, **BEAM) for share in (1, 0.9))
    whole, patchy = whole[patchy.nhit >= 5], patchy[patchy.nhit >= 5]
    within = (whole.hit_layer >= patchy.hit_layer[:, 0]) & (
        whole.hit_layer <= patchy.hit_layer[:, -1]
    )
    missed = np.asarray(ak.sum(within, axis=1) - patchy.nhit)
    assert missed.mean() > 0.3
    assert np.mean(Fitter(detector).fit(patchy)["holes"] == missed) > 0.95


def test_a_track_that_leaves_the_planes_in_iron_is_not_taken_to_stop():
    layer = [Slab("iron", 50, magnetised=True), Slab("air", 20)]
    detector = Detector(
        [*layer, Plane(sigma=3, size=1000, rotation=30), Slab("air", 20)] * 40,
        field=UniformField(0, 1.5, 0),
    )
    options = {"p": (0.8, 4), "cos_theta": (0.9, 1), "vertex": (0, 0, 10)}
    events = simulate(1000, detector, **options)
    events = events[events.nhit >= 7]
    # With its planes unbounded, the same particle gives more hits if it flew on.
    unbounded = detector.replace(stack=[*layer, Plane(sigma=3), Slab("air", 20)] * 40)
    flew_on = np.asarray(simulate(1000, unbounded, **options).nhit[events.event] > events.nhit)
    stopped = has(Fitter(detector).fit(events), Flag.STOPPED)
    assert 0.3 < flew_on.mean() < 0.95
    assert stopped[flew_on].mean() < 0.02
    assert stopped[~flew_on & np.asarray(events.true_stopped)].mean() > 0.4


def test_a_stop_beside_a_dead_band_shows_in_the_last_momentum():
    events = simulate(1500, "ical-tiled", p=(1, 8), cos_theta=(0.4, 1), seed=2)
    events = events[events.nhit >= 10]
    tracks, stops = Fitter("ical-tiled", range=True).fit(events), np.asarray(events.true_stopped)
    stopped, used = has(tracks, Flag.STOPPED), has(tracks, Flag.RANGE_USED)
    assert stopped[stops].mean() > used[stops].mean() + 0.1
    assert stopped[~stops].mean() < 0.02
