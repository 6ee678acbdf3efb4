"""What the alignment finds, what it holds, and what it refuses."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from misalignments import BEAM, FIX, TELESCOPE, hits_of, pulls, random_moves, rms, telescope_hits
from scipy.spatial.transform import Rotation
from tracks import PUBLIC, changed, needs_public_data, with_hits

import fastkf
from fastkf import Detector, Fitter, InputError, Plane, Slab, UniformField

FITTER = Fitter(TELESCOPE)
STRAIGHT = TELESCOPE.replace(field=UniformField(), momentum=3)
FRAME = [f"a {kind} of the whole stack along {a}" for kind in ("shift", "shear") for a in "xy"]


def aligned(hits, fitter=FITTER, **options):
    return fastkf.align(hits, None, fitter, **{"fix": FIX} | options)


def test_the_errors_are_honest():
    found = [pulls(aligned(hits), moves) for moves, hits in map(telescope_hits, range(12))]
    assert np.shape(found) == (12, 15)
    assert 0.85 < rms(found) < 1.15


def test_offsets_of_a_hundred_errors_and_outliers_do_no_harm():
    moves, hits = telescope_hits(scale=10)
    rng, counts = np.random.default_rng(0), ak.num(hits.hit_x)
    wild = (rng.random(ak.sum(counts)) < 0.05) * rng.uniform(0.5, 5, ak.sum(counts))  # one-sided
    result = aligned(changed(hits, hit_x=hits.hit_x + ak.unflatten(wild, counts)))
    assert result.iterations[0].widening > 0 == result.iterations[-1].widening
    assert np.abs(pulls(result, moves)).max() < 4
    assert result.errors[:, :2].max() < 0.003


def test_hits_own_errors_are_widened_too():
    moves, hits = telescope_hits(scale=10)
    errors = ak.full_like(hits.hit_x, 0.02)
    result = aligned(changed(hits, hit_ex=errors, hit_ey=errors))
    assert np.abs(pulls(result, moves)).max() < 4


def test_it_aligns_raw_strips_of_tracks_that_it_finds():
    mini, fix = fastkf.load_detector("mini-ical"), [0, 4, 9]
    moves = random_moves(mini, fix, 0, 25, 25, 0, 0, 0, 0.01)
    source = {"p": (1, 10), "cos_theta": (0.7, 1), "charge": 0, "raw": "strips", "random_hits": 3}
    result = aligned(hits_of(mini, moves, 2000, **source), Fitter(mini, find=True), fix=fix)
    assert rms(pulls(result, moves)) < 1.5
    assert result.errors[:, :2].max() < 1


@pytest.mark.parametrize(
    ("detector", "fix", "expected"),
    [
        (STRAIGHT, [], [*FRAME, "a rotation of the whole stack about z"]),
        (STRAIGHT, [3], FRAME[2:]),
        (STRAIGHT, [0, 7], []),
        (TELESCOPE, [0, 7], ["a bow of the whole stack along x"]),
        (
            TELESCOPE.replace(field=UniformField(0.6, 0.8, 0)),
            [0, 7],
            ["a bow of the whole stack along the direction at 143 degrees from x"],
        ),
    ],
)
def test_weak_modes_are_named_and_leave_the_chi2_as_good(detector, fix, expected):
    moves = random_moves(detector, fix, 1, 0.2, 0.2, 0, 0, 0, 3e-3)
    hits, fitter = hits_of(detector, moves, 1000, **BEAM | {"p": 3}), Fitter(detector)
    result = aligned(hits, fitter, fix=fix)
    assert [name for name in result.weak_modes if "twist" not in name] == expected
    truth = fastkf.fit(hits, detector.aligned(dict(enumerate(moves))), robust=True)
    ours = fastkf.fit(hits, result.detector, robust=True)
    assert np.median(ours["chi2"]) == pytest.approx(np.median(truth["chi2"]), rel=0.02)
    assert rms(result.corrections[:, :2]) < 1.2 * rms(moves[:, :2])


def test_the_energy_loss_is_not_trusted_to_measure_a_bow():
    mini = fastkf.load_detector("mini-ical")
    hits = fastkf.simulate(2000, mini, p=(0.7, 3), cos_theta=(0.7, 1), charge=0)
    result = aligned(hits, Fitter(mini), fix=[0, 9])
    assert result.weak_modes == ("a bow of the whole stack along x",)


def test_a_magnet_between_planes_makes_a_kink_the_weak_mode():
    planes = [Plane(sigma=0.02, z=z) for z in (0, 100, 200, 300, 1000, 1100, 1200, 1300)]
    detector = Detector(planes, field=UniformField(0, 1, 0), field_range=(400, 600))
    hits = fastkf.simulate(1000, detector, **BEAM | {"vertex": ((-20, 20), (-20, 20), -10)})
    result = aligned(hits, Fitter(detector), fix=[0, 3], free="x,y,rz")
    assert result.weak_modes == ("a bow of the whole stack along x",)
    assert np.abs(result.corrections[:, 0]).max() < 0.01


def test_the_bias_of_z_shifts_in_iron_stays_small():
    mini = fastkf.load_detector("mini-ical")
    hits = fastkf.simulate(20_000, mini, p=(0.8, 10), cos_theta=(0.6, 1), charge=0)
    result = aligned(hits, Fitter(mini), fix=[0, 4, 9], free="z")
    assert rms(pulls(result, 0)) < 2


def test_a_parallel_beam_moves_no_plane_in_z():
    beam = BEAM | {"p": 3, "cos_theta": 1}
    moves = random_moves(STRAIGHT, [0, 7], 1, 0.2, 0.2, 0, 0, 0, 0)
    hits = hits_of(STRAIGHT, moves, 3000, **beam)
    result = aligned(hits, Fitter(STRAIGHT), fix=[0, 7], free="x,y,z")
    assert sum("along z" in name for name in result.weak_modes) == 6
    assert np.abs(result.corrections[:, 2]).max() < 1e-3
    assert np.abs(result.corrections - moves).max() < 0.01


def test_a_plane_with_too_few_hits_stays_where_it_is(caplog):
    moves, hits = telescope_hits()
    result = aligned(with_hits(hits, (hits.hit_layer != 2) | (hits.event < 10)))
    assert result.detector.planes[2] == TELESCOPE.planes[2]
    assert not result.errors[2].any()
    assert "plane 2: not aligned, having under 20 hits" in caplog.text
    assert np.abs(pulls(result, moves)).max() < 4


def test_a_dead_view_is_not_aligned_and_a_dead_fixed_plane_holds_nothing():
    hits = with_hits(hits := telescope_hits()[1], hits.hit_layer != 4)
    views = {"hit_view": ak.where(hits.hit_layer == 2, 0, -1)}
    result = aligned(changed(hits, **views))
    assert result.corrections[2, 1] == 0 != result.corrections[2, 0]
    assert [warning.split(",")[0] for warning in result.warnings] == [
        "plane 2: shifted along one direction only",
        "plane 4: fixed",
    ]
    assert result.weak_modes == ("a bow of the whole stack along x",)


def test_a_group_moves_as_one_rigid_body():
    group, angles, shift = [1, 2, 3], [0.1, -0.15, 0.2], [0.3, -0.2, 0.4]
    levers = np.outer(TELESCOPE.plane_z[group] - TELESCOPE.plane_z[group].mean(), [0, 0, 1])
    turned = Rotation.from_euler("xyz", angles, degrees=True).apply(levers)
    moves = np.zeros((8, 6))
    moves[group] = np.c_[shift + turned - levers, [angles] * 3]
    hits = hits_of(TELESCOPE, moves, 1000, **BEAM | {"cos_theta": (0.9, 1)})
    result = aligned(hits, fix=[0, 4, 5, 6, 7], groups=[group], free="x,y,z,rx,ry,rz")
    assert np.abs(pulls(result, moves)).max() < 4
    assert np.linalg.matrix_rank(result.covariance, 1e-14) == 6
    centres = levers + result.corrections[group, :3]
    np.testing.assert_allclose(np.linalg.norm(np.diff(centres, axis=0), axis=1), 100, rtol=1e-9)


def test_a_range_adds_its_information():
    gap = Slab("air", 20), Slab("iron", 56, True), Slab("air", 20)
    detector = Detector(
        [Plane(sigma=2), *[*gap, Plane(sigma=2)] * 24], field=UniformField(0, 1.5, 0)
    )
    fix, source = [0, 5, 10, *range(14, 25)], {"p": (0.7, 1.5), "cos_theta": (0.9, 1), "charge": 0}
    moves = random_moves(detector, fix, 0, 3, 3, 0, 0, 0, 0)
    hits = hits_of(detector, moves, 2000, vertex=((-500, 500), (-500, 500), -1), **source)
    plain, ranged = (aligned(hits, Fitter(detector, range=use), fix=fix) for use in (False, True))
    assert rms(pulls(ranged, moves)) < 1.4
    assert ranged.errors[:, 0].sum() < plain.errors[:, 0].sum()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3), st.floats(-0.3, 0.3), st.floats(-0.2, 0.2))
def test_the_result_depends_neither_on_the_tracks_order_nor_on_the_start(seed, threads, x, angle):
    hits = telescope_hits()[1]
    expected = aligned(hits)
    start = TELESCOPE.aligned({2: (x, 0, 0, 0, 0, angle), 5: (0, x, 0)})
    shuffled = hits[np.random.default_rng(seed).permutation(len(hits))]
    result = aligned(shuffled, Fitter(start, threads=threads))
    first, second = (
        np.array([(*plane.offset, *plane.offset_angles) for plane in each.detector.planes])
        for each in (expected, result)
    )
    assert (np.abs(first - second) <= 0.1 * expected.errors).all()


def test_wrong_errors_are_warned_of():
    narrow = [Plane(sigma=0.008) if isinstance(p, Plane) else p for p in TELESCOPE.stack]
    result = aligned(telescope_hits()[1], Fitter(TELESCOPE.replace(stack=narrow)))
    assert any("chi2/ndf is still" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": [8]}, "no plane 8; they run from 0 to 7"),
        ({"fix": "0,4"}, "fix takes a list of plane numbers"),
        ({"fix": range(8)}, "every plane is fixed"),
        ({"groups": [[3, 4]]}, "plane 4 is fixed and in a group"),
        ({"groups": [[1, 2], [2, 3]]}, "plane 2 is in two groups"),
        ({"groups": [1, 2]}, "a group takes a list"),
        ({"free": "x,phi"}, "unknown parameter 'phi'"),
        ({"free": []}, "unknown parameter ''"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"max_iterations": 1}, "did not settle: iteration 1"),
        ({"tree": "hits"}, "tree applies to files"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        aligned(telescope_hits()[1], **options)


def test_hits_that_cannot_align_anything_are_refused():
    hits = telescope_hits()[1]
    for bad, message in (
        (hits[:0], "no fitted track"),
        (hits[:10], "no plane that may move has 20 hits"),
        (with_hits(hits, hits.hit_layer < 2), "no fitted track to align with: 1,000 too_few_hits"),
        (changed(hits, hit_z=hits.hit_z + 50), "match no plane"),
    ):
        with pytest.raises(InputError, match=message):
            aligned(bad)


@needs_public_data
def test_a_real_telescope_improves_on_events_that_it_was_not_aligned_with():
    table = np.loadtxt(
        PUBLIC / "telescope/fei4_single_track_hits.csv.gz", delimiter=",", skiprows=1
    )
    x, y, z = table[:, 2:].T.reshape(3, -1, 4) / 1000
    planes = [Plane(pitch=(0.25, 0.05), z=at, material="silicon", thickness=0.25) for at in z[0]]
    detector = Detector(planes, surrounding="air", momentum=4)
    even, odd = ({"hit_x": x[i::2], "hit_y": y[i::2], "hit_z": z[i::2]} for i in range(2))
    result = aligned(even, Fitter(detector), fix=[])
    before, after = (fastkf.fit(odd, each, robust=True) for each in (detector, result.detector))
    assert np.nanmedian(after["chi2"]) < 0.9 * np.nanmedian(before["chi2"])
