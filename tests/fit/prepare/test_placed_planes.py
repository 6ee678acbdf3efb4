"""Tilted, turned and aligned planes, modules that share a z, and holes."""

import numpy as np
import pytest
from helices import (
    Telescope,
    Z,
    assert_least_squares,
    beam,
    box_map,
    flat,
    helix,
    in_field,
    pixels,
    uniform,
)
from scipy.spatial.transform import Rotation
from tracks import assert_identical, errors, has, states

import fastkf
from fastkf import Flag, Plane
from fastkf._fit.thresholds import PRIOR_CHI2

FIELD = (0.2, 1.0, 0.3)
PITCH = 1e-4


def placed_planes(tilt, misalignment, rng):
    return [
        Plane(
            sigma=0.01,
            pitch=PITCH,
            z=z,
            centre=(3.0 * k, -5.0),
            tilt=(tilt * (-1) ** k, tilt * (k % 3 - 1) / 2),
            rotation=20.0 * k,
            offset=rng.normal(0, misalignment, 3),
            offset_angles=rng.normal(0, misalignment, 3),
        )
        for k, z in enumerate(Z)
    ]


def crossing(plane, first):
    """Where helices from z = 0 meet a plane: in its own frame, and as its hits would say."""
    nominal = Rotation.from_euler("xyz", [*plane.tilt, plane.rotation], degrees=True)
    axes = (Rotation.from_euler("xyz", plane.offset_angles, degrees=True) * nominal).as_matrix()
    centre, z = np.array([*plane.centre, plane.z]), np.full(len(first), plane.z)
    for _ in range(8):
        state = helix(first, z, FIELD)
        local = (np.column_stack([state[:, :2], z]) - centre - plane.offset) @ axes
        z = z - local[:, 2] / (state[:, 2:4] @ axes[:2, 2] + axes[2, 2])
    return local[:, :2], centre + nominal.apply(local)


def hits_on(planes, first, form):
    local, points = (
        np.stack(each, axis=1) for each in zip(*(crossing(p, first) for p in planes), strict=True)
    )
    if form == "points":
        return flat(hit_x=points[..., 0], hit_y=points[..., 1], hit_z=points[..., 2])
    _, layer, view = np.indices(local.shape).reshape(3, -1)
    strips = np.floor(local.ravel() / PITCH).astype(int)
    offsets = np.arange(len(first) + 1) * local[0].size
    return {"hit_strip": strips, "hit_layer": layer, "hit_view": view}, offsets


@pytest.mark.parametrize("form", ["points", "strips"])
@pytest.mark.parametrize(("tilt", "misalignment"), [(5, 0), (30, 0), (0, 1), (30, 1)])
def test_exact_hits_on_planes_in_any_pose_give_the_exact_helix(tilt, misalignment, form):
    rng = np.random.default_rng(1)
    planes, first = placed_planes(tilt, misalignment, rng), beam(rng, 40, 5.0, 0.01)
    tracks = fastkf.Fitter(in_field(planes, box_map(FIELD))).fit(*hits_on(planes, first, form))
    assert (tracks["flags"] == 0).all()
    assert tracks["chi2"].max() < PRIOR_CHI2
    assert np.abs((states(tracks) - helix(first, tracks["z"], FIELD)) / errors(tracks)).max() < 0.05


@pytest.mark.parametrize("nodes", [2, 501], ids=["one cell a gap", "several"])
def test_hits_may_lie_further_from_their_planes_z_than_the_planes_are_apart(nodes):
    planes = [Plane(sigma=0.01, z=z, tilt=(0, 30)) for z in 60.0 * np.arange(8)]
    first = beam(np.random.default_rng(1), 40, 2.0, 0.02, 100.0)
    fitter = fastkf.Fitter(in_field(planes, box_map(FIELD, nodes=(2, 2, nodes))))
    points = np.stack([crossing(plane, first)[1] for plane in planes], axis=1)
    hits, offsets = flat(hit_x=points[..., 0], hit_y=points[..., 1], hit_z=points[..., 2])
    tracks = fitter.fit(hits, offsets)
    assert tracks["chi2"].max() < PRIOR_CHI2
    np.testing.assert_allclose(tracks["qop"], first[:, 4], rtol=1e-4)


def test_a_fit_ends_where_unbounded_planes_cross_each_other():
    """A reference that runs away meets such a plane ever further off."""
    rng = np.random.default_rng(1)
    planes, first = placed_planes(30, 0, rng), beam(rng, 300, 0.7, 0.03)
    fitter = fastkf.Fitter(in_field(planes, box_map(FIELD)))
    tracks = fitter.fit(*hits_on(planes, first, "points"))
    np.testing.assert_array_equal(np.isfinite(tracks["qop"]), tracks["status"] == 0)


def test_modules_that_share_a_z_fit_as_one_plane_and_count_one_hole():
    rng, telescope = np.random.default_rng(2), Telescope.of_points(Z, 0.01, uniform(FIELD))
    values, best = telescope.sample(beam(rng, 30, 2.0, 0.05), rng)
    halves = [plane for x in (-300, 300) for plane in pixels(size=(600, 1200), centre=(x, 0))]
    fitter, (hits, offsets) = (
        fastkf.Fitter(in_field(halves, box_map(FIELD))),
        telescope.points(values),
    )
    tracks = fitter.fit(hits, offsets)
    assert_least_squares(tracks, best)
    assert (tracks["holes"] == 0).all()
    kept = ~np.isin(hits["hit_z"], Z[[0, 2, 4, 5]])
    fewer = fitter.fit({name: column[kept] for name, column in hits.items()}, offsets // 2)
    assert (fewer["holes"] == 3).all()


def test_a_plane_is_no_hole_beyond_its_edge():
    rng, telescope = np.random.default_rng(3), Telescope.of_points(Z, 0.01, uniform(FIELD))
    values, best = telescope.sample(beam(rng, 40, 5.0, 0.05), rng)
    planes = pixels(np.delete(Z, 3)) + pixels(Z[3:4], size=1000, centre=(500, 0))
    hits = telescope._replace(z=np.delete(Z, 3)).points(np.delete(values, [6, 7], axis=1))
    tracks = fastkf.Fitter(in_field(planes, box_map(FIELD))).fit(*hits)
    np.testing.assert_array_equal(tracks["holes"], best.states[:, 3, 0] > 0)


@pytest.mark.parametrize("field", [(0, 0, 0), FIELD])
@pytest.mark.parametrize("apart", [0.15, 3.0])
def test_two_hits_on_the_last_plane_are_no_curl_and_their_order_is_nothing(field, apart):
    z, fitter = np.append(Z, Z[-1]), fastkf.Fitter(in_field(pixels(silicon=0.1), field))
    path = helix(np.array([[0, 0, 0.05, 0, 0.2]] * len(z)), z, field)
    x = path[:, 0] + apart * np.eye(len(z))[-2:]
    tracks = fitter.fit(*flat(hit_x=x, hit_y=[path[:, 1]] * 2, hit_z=[z] * 2))
    assert has(tracks, Flag.HITS_IGNORED).all()
    assert not has(tracks, Flag.CURLED_BACK).any()
    assert tracks["chi2"].max() < PRIOR_CHI2


def test_a_tracks_bits_do_not_depend_on_its_neighbours():
    """Tilts, a finite slab and a side of the map each send some lanes another way."""
    planes = pixels(Z, silicon=0.3, size=700, tilt=(0, 5))
    slab = fastkf.Slab("iron", 40, z=310, centre=(500, 0), size=1000)
    detector = in_field([*planes, slab], box_map(FIELD, (-60, -2e3, 50), (2e3, 2e3, 950)))
    source = {"p": (0.5, 10), "cos_theta": (0.98, 1), "vertex": ((-50, 50), 0, -50)}
    events = fastkf.simulate(200, detector, charge=0, efficiency=0.9, **source)
    fitter = fastkf.Fitter(detector)
    tracks, chosen = fitter.fit(events), np.random.default_rng(4).permutation(200)[:77]
    assert np.mean(tracks["status"] == 0) > 0.95
    assert_identical(fitter.fit(events[chosen]), tracks, chosen)
