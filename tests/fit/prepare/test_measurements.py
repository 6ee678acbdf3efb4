"""Kinds of hits, their order, and detectors other than the presets."""

import awkward as ak
import numpy as np
import pytest
from tracks import (
    PUBLIC,
    assert_identical,
    changed,
    core_width,
    distance,
    errors,
    geant4,
    has,
    hit_count,
    ical_with,
    needs_public_data,
    per_hit,
    pulls,
    stack,
    with_hits,
)

import fastkf
from fastkf import Detector, FieldMap, Fitter, Flag, Plane, Slab, Status, UniformField

ICAL = fastkf.load_detector("ical")


@pytest.fixture(scope="module")
def events():
    """Tracks of both directions that do not turn back."""
    sample = geant4("mixed")
    return sample[ak.all(sample.hit_layer[:, 1:] != sample.hit_layer[:, :-1], axis=1)]


@pytest.fixture(scope="module")
def expected(events):
    return fastkf.fit(events)


def interleaved(first, second):
    return ak.flatten(ak.concatenate([first[..., None], second[..., None]], axis=2), axis=2)


def strips(events):
    zeros = ak.zeros_like(events.hit_layer)
    return {
        "hit_u": interleaved(events.hit_x, events.hit_y),
        "hit_view": interleaved(zeros, zeros + 1),
        "hit_layer": interleaved(events.hit_layer, events.hit_layer),
    }


def assert_same_fit(tracks, expected, within=1e-9):
    assert np.nanquantile(distance(tracks, expected), 0.97) <= within
    assert np.mean(tracks["ndf"] == expected["ndf"]) > 0.97


def test_x_and_y_strips_as_separate_hits_give_the_same_fit(events, expected):
    assert_same_fit(fastkf.fit(strips(events)), expected)


def test_strip_numbers_give_the_same_fit(events, expected):
    hits = strips(events)
    hits["hit_strip"] = np.floor(hits.pop("hit_u") / 19.6)
    assert_same_fit(fastkf.fit(hits), expected, within=2e-3)  # the sample's centres are float32


@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_strips_that_come_view_by_view_give_the_same_fit(events, options):
    hits = ak.zip(strips(events) | {"hit_t": interleaved(events.hit_t, events.hit_t)})
    kept = np.random.default_rng(0).random(2 * hit_count(events)) < 0.9
    hits = hits[ak.unflatten(kept, ak.num(hits))]
    hits = hits[ak.num(hits) > 30]
    by_view = hits[ak.argsort(hits.hit_view, stable=True)]
    ordered, tracks = (fastkf.fit(each, **options) for each in (hits, by_view))
    assert has(tracks, Flag.REORDERED)[tracks["status"] == Status.OK].all()
    plain = ~has(ordered, Flag.CURLED_BACK)
    assert plain.mean() > 0.9
    assert_identical(tracks[plain], ordered, plain, ignore=("event", "flags", "hit_weight"))


def test_a_station_without_a_hit_is_a_hole_only_within_the_detectors_bounds():
    z, slopes = np.arange(12) * 100.0, np.linspace(0.05, 1.2, 40)[:, None]
    seen = np.random.default_rng(0).random((len(slopes), len(z))) < 0.7
    seen[:, [0, 1, -1]] = True
    x, z = slopes * z, np.broadcast_to(z, seen.shape)
    detector = stack(12, Slab("air", 100), x_range=(-100, 503))
    hits = {"hit_x": x[seen], "hit_y": 0 * x[seen], "hit_z": z[seen]}
    tracks = fastkf.fit(hits, detector, offsets=np.append(0, seen.sum(axis=1).cumsum()))
    np.testing.assert_array_equal(tracks["holes"], (~seen & (x < 503)).sum(axis=1))


def test_neighbouring_strips_make_one_cluster():
    detector = Detector([Plane(pitch=10), Slab("air", 100)] * 4)
    rows = [(k, view, strip) for k in range(4) for view in (0, 1) for strip in (3, 4)]
    rows += [(1, 0, 2), (1, 0, 5), (2, 1, 4)]
    hits = {
        f"hit_{name}": [[row[i] for row in rows]]
        for i, name in enumerate(["layer", "view", "strip"])
    }
    tracks = fastkf.fit(hits, detector, smooth=True)
    assert (tracks["x"][0], tracks["y"][0]) == pytest.approx((40, 40))
    assert (tracks["nhit"][0], tracks["ndf"][0]) == (8, 4)
    error = tracks["residual_u_error"][0].to_numpy()
    assert len(error) == len(rows)
    assert error[4] == error[-2] > 3 * 10 / np.sqrt(12) > error[6]


def test_each_hits_own_errors_replace_the_planes(events):
    ones = ak.ones_like(events.hit_x)
    own = fastkf.fit(changed(events, hit_ex=4 * ones, hit_ey=9 * ones))
    assert_same_fit(own, fastkf.fit(events, ical_with((4, 9))))


def test_alignment_offsets_undo_a_misalignment(events, expected):
    offsets = np.random.default_rng(0).normal(0, 10, (150, 3)) * [1, 1, 0]
    dx, dy, _ = (per_hit(events, d) for d in offsets[ak.flatten(events.hit_layer).to_numpy()].T)
    shifted = changed(events, hit_x=events.hit_x - dx, hit_y=events.hit_y - dy)
    assert_same_fit(fastkf.fit(shifted, ICAL.aligned(dict(enumerate(offsets)))), expected, 1e-6)


def test_an_offset_in_z_moves_the_plane_and_not_its_name():
    detector = stack(6, Slab("air", 100), sigma=0.01, momentum=100).aligned(
        {0: (0, 0, -7), 3: (0, 0, 20)}
    )
    z = np.arange(6) * 100.0
    x = 0.5 * (z + np.array([-7, 0, 0, 20, 0, 0]))
    tracks = fastkf.fit({"hit_x": [x], "hit_y": [0 * x], "hit_z": [z]}, detector)
    assert [tracks[name][0] for name in ("z", "x", "tx", "chi2")] == pytest.approx(
        [-7, -3.5, 0.5, 0], abs=1e-6
    )


@pytest.mark.parametrize("how", ["shuffled", "reversed"])
def test_times_put_hits_back_in_the_order_of_flight(events, expected, how):
    long = events.nhit.to_numpy() > 20
    keys = (
        np.random.default_rng(0).random(hit_count(events))
        if how == "shuffled"
        else -np.arange(hit_count(events))
    )
    tracks = fastkf.fit(with_hits(events, ak.argsort(per_hit(events, keys)))[long])
    assert_identical(tracks, expected, long, ignore=("event", "flags"))
    assert has(tracks, Flag.REORDERED).all()


@pytest.mark.parametrize(("direction", "sign"), [("up", 1), ("down", -1)])
def test_an_option_gives_the_direction_of_hits_in_any_order(events, expected, direction, sign):
    chosen = expected["cos_theta"] * sign > 0
    keys = per_hit(events, np.random.default_rng(1).random(hit_count(events)))
    hits = with_hits(events, ak.argsort(keys))[chosen][["hit_x", "hit_y", "hit_z"]]
    assert (
        np.mean(
            distance(
                fastkf.fit(hits, direction=direction), {k: v[chosen] for k, v in expected.items()}
            )
            == 0
        )
        > 0.99
    )
    assert np.mean(fastkf.fit(hits)["status"] == Status.NO_DIRECTION) > 0.9


@pytest.mark.parametrize(
    "wild", [{0: 500}, {0: 30}, {-1: -999}, {0: 90, 1: 40, -2: -999, -1: -999}]
)
@pytest.mark.parametrize("backwards", [False, True])
def test_wild_times_do_not_turn_a_track_round(events, expected, wild, backwards):
    long = events.nhit.to_numpy() > (20 if backwards else 4 * len(wild))
    hits = events[long]
    place, times = ak.local_index(hits.hit_t), hits.hit_t
    for index, shift in wild.items():
        times = times + (place == index % hits.nhit) * (-shift if backwards else shift)
    hits = ak.with_field(hits, times, "hit_t")
    tracks = fastkf.fit(with_hits(hits, place[:, ::-1]) if backwards else hits)
    if backwards:  # the first and last times must not say that the order given is right
        assert np.all(times[:, 0] < times[:, -1])
    assert_identical(tracks, expected, long, ignore=("event", "flags"))


@pytest.mark.parametrize("end", [0, -1])
def test_a_missing_time_at_one_end_leaves_the_others_to_tell(events, expected, end):
    long = events.nhit.to_numpy() > 20
    hits = events[long]
    place = ak.local_index(hits.hit_t)
    hits = ak.with_field(hits, ak.where(place == end % hits.nhit, np.nan, hits.hit_t), "hit_t")
    tracks = fastkf.fit(with_hits(hits, place[:, ::-1]))
    assert_identical(tracks, expected, long, ignore=("event", "flags"))


def test_the_time_option_turns_even_short_tracks_round(events, expected):
    upwards = with_hits(events, ak.argsort(events.hit_z))
    assert (
        np.mean(fastkf.fit(upwards, direction="time")["cos_theta"] == expected["cos_theta"]) > 0.98
    )
    assert np.nanmin(fastkf.fit(upwards, direction="order")["cos_theta"]) > 0


def test_planes_at_any_angle_give_honest_errors():
    layers = [[Slab("iron", 30, True), Plane(angle, sigma=2)] for angle in (0, 60, 125) * 20]
    detector = Detector(
        [part for layer in layers for part in layer], field=UniformField(0.5, 1.2, 0)
    )
    events = fastkf.simulate(1500, detector, p=6, charge=0, vertex=(0, 0, 1.0))
    np.testing.assert_allclose(
        core_width(pulls(fastkf.fit(events, detector), events)), 1, atol=0.12
    )


def test_a_spectrometer_with_a_3d_map_in_air_gives_honest_errors():
    x, y, z = np.meshgrid(
        *[np.arange(-2000, 2001, 200.0)] * 2, np.arange(0, 6001, 100.0), indexing="ij"
    )
    bell = np.exp(-(((z - 3000) / 1000) ** 2))
    values = np.stack([1e-5 * x * bell, bell, -2e-6 * y * (z - 3000) * bell], axis=-1)
    station = [Plane(sigma=0.02), Slab("silicon", 0.3), Slab("air", 300, True)] * 3
    detector = Detector(
        [*station, Slab("air", 4000, True), *station],
        field=FieldMap(values, (-2000, -2000, 0), (200, 200, 100)),
    )
    events = fastkf.simulate(
        2000, detector, p=(3, 30), cos_theta=(0.99, 1), charge=0, vertex=(0, 0, -1)
    )
    tracks = fastkf.fit(events, detector)
    assert (tracks["status"] == 0).mean() > 0.995
    assert np.nanmedian(errors(tracks)[:, 4] * tracks["p"]) < 0.01
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)
    np.testing.assert_allclose(np.median(pulls(tracks, events), axis=0), 0, atol=0.15)


@pytest.mark.parametrize("momentum", [None, 4.0])
def test_with_no_field_a_track_is_a_straight_line_at_the_given_momentum(momentum):
    detector = stack(6, Slab("silicon", 0.3), Slab("air", 100), sigma=0.01)
    events = fastkf.simulate(
        2000, detector, p=momentum or 1.0, cos_theta=(0.99, 1), vertex=(0, 0, -1)
    )
    tracks = fastkf.fit(events, detector, momentum=momentum)
    assert (has(tracks, Flag.STRAIGHT) & has(tracks, Flag.QOP_UNMEASURED)).all()
    assert {*tracks["ndf"], *tracks["charge"], *tracks["p"]} == {8, 0, momentum or 1.0}
    np.testing.assert_allclose(core_width(pulls(tracks, events)[:, :4]), 1, atol=0.15)


def test_too_short_a_lever_leaves_the_momentum_unmeasured():
    events = geant4("paper_5gev")
    tracks = fastkf.fit(with_hits(events, ak.local_index(events.hit_z) < 3), truncated=True)
    assert has(tracks, Flag.QOP_UNMEASURED).mean() > 0.95
    assert (tracks["status"] == 0).all()


@needs_public_data
def test_the_desy_telescope_fits_from_a_detector_file_alone(tmp_path):
    layer = '{{ material = "silicon", thickness = 0.5 }}, {{ material = "air", thickness = {} }}, '
    layers = '{ plane = "p" }, '.join(["", *map(layer.format, (19, 88.8, 19)), ""])
    text = f"fit.momentum = 4\nplanes.p.pitch = [0.25, 0.05]\nstack = [{layers}]"
    (tmp_path / "desy.toml").write_text(text)
    hits = PUBLIC / "telescope" / "fei4_single_track_hits.csv.gz"
    summary = fastkf.fit_files(hits, tmp_path / "fits.root", Fitter(tmp_path / "desy.toml"))
    assert summary.statuses == {"OK": 2006}
