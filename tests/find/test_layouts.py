"""Finding in thin trackers of any layout, with tracks from exact lines and helices."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastkf
from fastkf import Detector, Flag, InputError, Plane, Status, UniformField

KAPPA = 0.299792458e-3  # GeV/c per T mm
SIGMA = 0.02
PIXELS = (0.0, 90.0)


def crossings(random, count, z, field_range=None):
    """x and y of stiff tracks, (count, planes) each, that are helices in 1 T along y."""
    (x, y), (tx, ty) = random.uniform(-50, 50, (2, count, 1)), random.normal(0, 0.02, (2, count, 1))
    if field_range is None:
        return x + tx * z, y + ty * z
    (low, high), rise, before = field_range, ty / np.hypot(1, tx), np.arctan(tx)
    qop = random.choice([-1, 1], (count, 1)) / random.uniform(3, 50, (count, 1))
    curvature, inside = -KAPPA * qop * np.hypot(1, rise), np.clip(z, low, high)
    angle = np.arcsin(np.sin(before) + curvature * (inside - low))
    x = x + tx * low + (np.cos(before) - np.cos(angle)) / curvature + np.tan(angle) * (z - inside)
    return x, y + ty * low + rise * ((angle - before) / curvature + (z - inside) / np.cos(angle))


def measured(random, x, y, views):
    """Hits by track and plane: points on planes with two views, and strips on the others."""
    x, y = (each + random.normal(0, SIGMA, x.shape) for each in (x, y))
    angle, point = np.radians([each[0] for each in views]), np.array(list(map(len, views))) == 2
    hits = {"hit_x": x, "hit_y": y, "hit_u": x * np.cos(angle) + y * np.sin(angle)}
    hits = {name: np.where(point == (name != "hit_u"), hits[name], np.nan) for name in hits}
    if not point.any():
        hits = {"hit_u": hits["hit_u"]}
    return hits | {"hit_layer": np.broadcast_to(np.arange(len(views)), x.shape)}


def detector_of(z, views, **others):
    planes = [Plane(z=a, angles=b, sigma=SIGMA) for a, b in zip(z, views, strict=True)]
    return Detector(planes, **others)


def found_in(detector, hits, each_event, **options):
    """The tracks, and for each whether it is fitted and has just the hits of one particle."""
    count, planes = hits["hit_layer"].shape
    offsets = np.arange(0, count + 1, each_event) * planes
    flat = {name: values.ravel() for name, values in hits.items()}
    tracks = fastkf.fit(flat, detector, offsets=offsets, find=True, **{"direction": "up"} | options)
    owners = [np.array(index, int) // planes for index in tracks["hit_index"].tolist()]
    whole = np.array([len(each) == planes and len(set(each)) == 1 for each in owners], bool)
    return tracks, whole & (tracks["status"] == 0)


def telescope(count, seed=1):
    random, z = np.random.default_rng(seed), np.arange(6) * 150.0
    return detector_of(z, [PIXELS] * 6), measured(
        random, *crossings(random, count, z), [PIXELS] * 6
    )


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    kinds=st.sampled_from(["p", "xy", "xuv", "pxy", "x"]),
    bends=st.booleans(),
    each_event=st.integers(1, 4),
    exchanged=st.booleans(),
    mirrored=st.booleans(),
)
def test_clean_tracks_are_found_in_any_layout(seed, kinds, bends, each_event, exchanged, mirrored):
    """Strips along x and y alone cannot pair the views of several tracks, so they get one."""
    random = np.random.default_rng(seed)
    angles = {"p": PIXELS, "x": (0.0,), "y": (90.0,), "u": (60.0,), "v": (-60.0,)}
    layout = random.permutation(list(kinds * (random.integers(4, 7) + 2 * (len(kinds) == 1))))
    views, z = [angles[kind] for kind in layout], np.cumsum(random.uniform(20, 200, len(layout)))
    field_range, each_event = None, 1 if kinds == "xy" else each_event
    if bends and kinds != "x":
        field_range = tuple(z[-1] * np.array([0.35, 0.65]))
    x, y = crossings(random, 12 * each_event, z, field_range)
    field = [0.0, 1.0, 0.0]
    if exchanged:
        x, y, field = y, x, [-1.0, 0.0, 0.0]
        views = [each if each == PIXELS else (90 - each[0],) for each in views]
    if mirrored:
        x, y, z, views = x[:, ::-1], y[:, ::-1], -z[::-1], views[::-1]
        field_range = field_range and (-field_range[1], -field_range[0])
    magnet = {"field": UniformField(*field), "field_range": field_range} if field_range else {}
    hits, direction = measured(random, x, y, views), "down" if mirrored else "up"
    whole = found_in(detector_of(z, views, **magnet), hits, each_event, direction=direction)[1]
    assert whole.sum() >= 0.9 * len(x)


@pytest.mark.parametrize("z", [[0, 200, 1300, 1500], [0, 100, 200, 1300, 1400, 1500]])
def test_halves_are_joined_rightly_across_a_dipole(z):
    random, z, views = np.random.default_rng(1), np.array(z, float), [PIXELS] * len(z)
    detector = detector_of(z, views, field=UniformField(0, 1, 0), field_range=(300, 1200))
    hits = measured(random, *crossings(random, 320, z, (300, 1200)), views)
    assert found_in(detector, hits, 8)[1].sum() > 0.98 * 320


@pytest.mark.parametrize("angles", [[0, 90, 0, 0, 0, 0, 0, 90], ([0] * 3 + [90] * 3) * 2])
def test_strips_need_give_no_three_space_points(angles):
    random, views = np.random.default_rng(1), [(float(angle),) for angle in angles]
    z = 50.0 * np.arange(len(angles))
    hits = measured(random, *crossings(random, 50, z), views)
    assert found_in(detector_of(z, views), hits, 1)[1].sum() == 50


def test_views_that_could_be_paired_otherwise_are_flagged():
    random, z, views = np.random.default_rng(1), 50.0 * np.arange(8), [(0.0,), (90.0,)] * 4
    hits = measured(random, *crossings(random, 60, z), views)
    for each_event in 1, 2:
        tracks = found_in(detector_of(z, views), hits, each_event)[0]
        assert tracks.size == 60
        assert np.mean(tracks["flags"] & Flag.AMBIGUOUS != 0) == pytest.approx(
            each_event - 1, abs=0.05
        )


def test_identical_hits_make_no_clone():
    detector, hits = telescope(30)
    tracks = found_in(detector, {name: np.tile(values, 2) for name, values in hits.items()}, 1)[0]
    assert tracks["event"].tolist() == list(range(30))


def test_noise_and_hot_channels_cost_no_tracks():
    detector, hits = telescope(50)
    noise = np.random.default_rng(2).uniform(-60, 60, (2, 50, 6 * 20))
    noise[:, :, :6] = noise[:, :1, :6]  # one of the 20 on each plane fires in every event
    extra = {"hit_x": noise[0], "hit_y": noise[1], "hit_u": np.nan * noise[0]}
    extra["hit_layer"] = np.tile(np.arange(6), (50, 20))
    tracks = found_in(detector, {name: np.c_[hits[name], extra[name]] for name in hits}, 1)[0]
    assert tracks["hit_index"].tolist() == [list(range(6))] * 50


@pytest.mark.parametrize("height", [0, 1000])
def test_a_source_is_a_hint_and_no_cut(height):
    detector, hits = telescope(100)
    source = [[-50, 50], [height - 50, height + 50], [0, 0]]
    assert found_in(detector.replace(source=source), hits, 20)[1].sum() == 100


def test_times_that_fit_no_direction_are_flagged_and_their_planes_named(caplog):
    detector, hits = telescope(100)
    z = detector.plane_z
    hits["hit_t"] = z / 299.792458 - 8 * (z > 400) + np.random.default_rng(2).normal(0, 1, (100, 6))
    with caplog.at_level(logging.WARNING, "fastkf"):
        tracks, whole = found_in(detector, hits, 1, direction="auto")
    assert whole.sum() == 100
    assert np.mean(tracks["flags"] & Flag.DIRECTION_UNSURE != 0) > 0.9
    assert [f" {plane} (-" in caplog.text for plane in range(6)] == [False] * 3 + [True] * 3


def test_the_times_of_slow_protons_show_their_direction(caplog):
    detector, hits = telescope(50)
    hits["hit_t"] = np.broadcast_to(-detector.plane_z / (0.3 * 299.792458), (50, 6))
    tracks, whole = found_in(detector, hits, 1, direction="auto", particle="proton")
    assert whole.sum() == 50
    assert (tracks["cos_theta"] < 0).all()
    assert not np.any(tracks["flags"] & Flag.DIRECTION_UNSURE)
    assert not caplog.text


def test_an_event_on_which_a_limit_binds_is_marked(caplog):
    """Forty strips in each layer can be joined in far too many ways."""
    views, z = [(angle,) for angle in (0.0, 90.0, 45.0, -45.0, 20.0, -20.0)], 100.0 * np.arange(6)
    strips = np.random.default_rng(1).uniform(-200, 200, (40, 6))
    hits = {"hit_u": strips, "hit_layer": np.tile(np.arange(6), (40, 1))}
    tracks = found_in(detector_of(z, views), hits, 40, min_planes=6)[0]
    assert tracks["status"][-1] == Status.TOO_MANY_HITS
    assert "--min-momentum" in caplog.text


def test_a_detector_in_which_any_hits_fit_is_refused():
    detector = detector_of([0, 10, 100, 110], [(0.0,), (90.0,)] * 2)
    with pytest.raises(InputError, match="more coordinates than a track's 4 parameters"):
        fastkf.Fitter(detector, find=True)
