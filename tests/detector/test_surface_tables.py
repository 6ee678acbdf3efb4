"""The tables of surfaces and layers, against geometry worked out in three dimensions."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from fastkf import Detector, InputError, Particle, Plane, Slab, UniformField
from fastkf._detector.layers import material_layers
from fastkf._detector.placement import Area
from fastkf._detector.surface_tables import surface_tables
from fastkf._detector.surfaces import AREA, distance_to_edge

FAR = Plane(sigma=1, z=1e4)
quick = settings(max_examples=60, derandomize=True, deadline=None)


def floats(limit, count):
    return st.tuples(*[st.floats(-limit, limit)] * count)


def turn(*angles):
    return Rotation.from_euler("xyz", angles, degrees=True)


@numba.njit
def depths(areas, points):
    return np.array([distance_to_edge(areas[0], x, y) for x, y in points[:, :2]])


@quick
@given(floats(40, 2), floats(180, 3), floats(50, 3), floats(5, 6), floats(30, 2))
def test_a_view_links_a_hit_to_the_point_where_the_sensor_truly_is(tilt, angles, at, move, local):
    rotation, *views = angles
    plane = Plane(views, 2.0, 0.5, -7, z=at[2], centre=at[:2], rotation=rotation, tilt=tilt)
    (surface, _), (both, _), _ = surface_tables(Detector([plane, FAR]).aligned({0: move}))
    nominal = turn(*tilt, rotation).apply([*local, 0]) + at
    true = (turn(*move[3:]) * turn(*tilt, rotation)).apply([*local, 0]) + at + move[:3]
    for prefix, (x, y, z) in ("", nominal), ("true_", true):
        z0, x0, y0, dx, dy = (surface[prefix + key] for key in ("z", "x", "y", "dz_dx", "dz_dy"))
        assert z0 + dx * (x - x0) + dy * (y - y0) == pytest.approx(z, abs=1e-6)
    for view, angle in zip(both, np.radians(views), strict=True):
        u = nominal[0] * view["cos"] + nominal[1] * view["sin"]
        seen = true[0] * view["true_cos"] + true[1] * view["true_sin"]
        assert seen == pytest.approx(view["scale"] * u + view["shift"], abs=1e-9)
        strip = (local[0] * math.cos(angle) + local[1] * math.sin(angle) + 7) / 2
        assert view["first_strip"] + strip * view["pitch"] == pytest.approx(u, abs=1e-9)
        assert view["sigma"] == pytest.approx(view["pitch"] / 4)


def test_a_tilt_about_y_lowers_the_side_of_positive_x_and_right_angles_stay_exact():
    tables = surface_tables(Detector([Plane(sigma=1, tilt=(0, 10), rotation=0), FAR]))
    assert tables.surfaces["dz_dx"][0] == pytest.approx(-math.tan(math.radians(10)))
    assert tables.views[["cos", "sin"]][0].tolist() == [(1, 0), (0, 1)]
    assert np.isnan(tables.views["pitch"]).all()


@quick
@given(st.floats(-60, 60), st.booleans(), floats(180, 2), floats(50, 2))
def test_the_live_area_is_the_sensor_s_tiles(tilt, about_x, angles, shift):
    tilts = (tilt, 0) if about_x else (0, tilt)
    tiles = {"size": (70, 50), "tile_pitch": (20, 10), "tile_size": (16, 7)}
    plane = Plane(sigma=1, centre=(3, 4), rotation=angles[0], tilt=tilts, **tiles)
    detector = Detector([plane, FAR]).aligned({0: (*shift, 0, 0, 0, angles[1])})
    local = np.random.default_rng(0).uniform(-45, 45, (300, 3)) * [1, 1, 0]
    points = turn(*tilts, sum(angles)).apply(local) + np.array([3 + shift[0], 4 + shift[1], 0])
    a, b, _ = local.T
    live = (abs(a) < 35) & (abs(b) < 25) & (abs(a % 20 - 10) < 8) & (abs(b % 10 - 5) < 3.5)
    np.testing.assert_array_equal(depths(surface_tables(detector).areas, points) > 0, live)


def test_depth_is_the_distance_to_the_nearest_edge():
    assert AREA.names == Area._fields
    areas = surface_tables(Detector([Plane(sigma=1, tile_pitch=2000, tile_size=1840), FAR])).areas
    points = np.array([[10.0, 1000], [-1000, 1000], [2100, -500]])
    assert depths(areas, points).tolist() == [-70, 920, 20]
    assert depths(areas[1:], points).tolist() == [math.inf] * 3


def test_layers_hold_the_surroundings_the_field_and_the_sensors_where_they_truly_are():
    silicon = {"sigma": 1, "material": "silicon", "thickness": 1}
    stack = [
        Plane(z=100, tilt=(60, 0), size=40, **silicon),
        Slab("argon", 20, magnetised=True, z=10),
        Plane(z=10, **silicon),
        Slab("iron", 20, magnetised=True, z=50, centre=(5, 0), size=10),
        Slab("lead", 10, z=55, centre=(-5, 0), size=10),
    ]
    detector = Detector(
        stack, surrounding="air", field=UniformField(1, 0, 0), field_range=(55, math.inf)
    )
    edges, layers = material_layers(detector.aligned({1: (0, 3, 2)}))
    assert edges.tolist() == [-math.inf, 0, 9.5, 10.5, 20, 40, 50, 55, 60, 101, 103, math.inf]

    def word(part):
        return part.material.name + "*" * part.magnetised

    assert [" ".join(map(word, [layer, *layer.insets])) for layer in layers] == [
        *("air", "argon*", "silicon*", "argon*", "air", "air iron*", "air iron* lead"),
        *("air* iron* lead*", "air*", "air* silicon*", "air*"),
    ]
    assert layers[-2].insets[0].area == pytest.approx((0, 3, 1, 0, 20, 10, 0, 0, 0, 0))


def test_planes_are_counted_by_z_and_aligned_by_that_count():
    left, right = (Plane(sigma=1, z=5, size=10, centre=(x, 0)) for x in (-5, 5))
    detector = Detector([FAR, right, left]).aligned({0: (0, 0, 1), 1: (0, 0, 0, 0, 0, 2)})
    assert [plane.centre[0] for plane in detector.planes] == [5, -5, 0]
    assert detector._true_z.tolist() == [6, 5, 1e4]
    assert detector.planes[1].offset_angles == (0, 0, 2)


@quick
@given(floats(25, 2), floats(180, 2))
def test_modules_at_one_z_are_refused_just_if_they_overlap(centre, rotations):
    # The largest margin by which one point lies inside both rectangles.
    rows, limits = [], []
    for middle, rotation in zip([(0, 0), centre], rotations, strict=True):
        for axis, half in zip(turn(0, 0, rotation).as_matrix().T[:2, :2], (20, 4), strict=True):
            rows += [[*axis, 1], [*-axis, 1]]
            limits += [half + axis @ middle, half - axis @ middle]
    margin = -linprog([0, 0, -1], rows, limits, bounds=(None, None)).fun
    stack = [
        Plane(sigma=1, size=(40, 8), centre=middle, rotation=rotation)
        for middle, rotation in zip([(0, 0), centre], rotations, strict=True)
    ]
    if margin > 1e-4:
        with pytest.raises(InputError, match=r"planes 0 and 1 meet.*stack\[0] and stack\[1]"):
            Detector(stack)
    elif margin < -1e-4:
        assert Detector(stack).plane_z.tolist() == [0, 0]


@pytest.mark.parametrize("charge", [0, -1, 1.5, "2"])
def test_a_particle_s_charge_is_a_size(charge):
    with pytest.raises(InputError, match="charge"):
        Particle("helium", 3.727, charge)
