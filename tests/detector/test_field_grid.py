"""Maps as magnets are mapped: in part, in (r, z), and on uneven nodes."""

import hist
import numpy as np
import pytest
import uproot
from hit_files import write_parquet, write_ttree
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import fastkf

RANDOM = np.random.default_rng(5)


def dipole(x, y, z):
    """The gradient of y exp(-(x^2 + z^2) / 2 s^2): normal to y = 0, tangential to the others."""
    size = np.exp(-(x**2 + z**2) / (2 * 400**2))
    return np.stack([-x * y / 400**2 * size, size, -z * y / 400**2 * size], axis=-1)


def write_rows(path, field, axes, header="x y z Bx By Bz"):
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    np.savetxt(path, RANDOM.permutation(np.c_[nodes, field(*nodes.T)]), header=header)
    return path


@pytest.mark.parametrize("first", [0, 50, 30], ids=["on the plane", "half a step", "uneven"])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("mirror", ["y", "x,z", "xyz", {"x": "tangential", "y": "normal"}])
def test_a_mirrored_part_is_the_whole_map(tmp_path, mirror, side, first):
    half = first + np.arange(5) * 100.0
    whole = np.unique([-half, half])
    part = write_rows(
        tmp_path / "a", dipole, [side * half if n in mirror else whole for n in "xyz"]
    )
    found = fastkf.read_field_map(part, mirror=mirror, offset=(7, 8, 9))
    expected = fastkf.read_field_map(
        write_rows(tmp_path / "b", dipole, [whole] * 3), offset=(7, 8, 9)
    )
    np.testing.assert_allclose(found.values, expected.values, atol=1e-6)
    np.testing.assert_allclose([found.origin, found.spacing], [expected.origin, expected.spacing])


@pytest.mark.parametrize(
    ("start", "field", "mirror", "message"),
    [
        (0, dipole, "y=tangential", "is normal to the mirror plane y = 0, not tangential"),
        (0, lambda x, y, z: np.ones((len(x), 3)), "x", "x=tangential or x=normal"),
        (-100, dipole, "x", "must end at x = 0.*from -100 to 100"),
        (500, dipole, "x", "must end at x = 0"),
        (0, dipole, "x=odd", "unknown symmetry"),
        (0, dipole, "x,x", "at most once"),
        (0, dipole, 3, "must be a text"),
    ],
)
def test_a_mirror_that_does_not_suit_the_map_is_refused(tmp_path, start, field, mirror, message):
    path = write_rows(tmp_path / "a", field, [start + np.arange(3) * 100.0] * 3)
    with pytest.raises(fastkf.InputError, match=message):
        fastkf.read_field_map(path, mirror=mirror)


def worst_error(field, axes, values):
    points = np.stack([RANDOM.uniform(a[0] + 1e-3, a[-1] - 1e-3, 3000) for a in axes], axis=-1)
    error = field.at(*points.T)[0] - RegularGridInterpolator(axes, values)(points)
    return np.abs(error).max() / np.linalg.norm(values, axis=-1).max()


STEPS = st.lists(st.sampled_from([5, 10, 20, 25, 100]), min_size=1, max_size=5)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(STEPS, STEPS)
def test_uneven_nodes_with_a_common_step_are_kept_exactly(x_steps, y_steps):
    axes = [np.cumsum([-37.0, *steps]) for steps in (x_steps, y_steps)]
    values = np.random.default_rng(0).normal(size=(*map(len, axes), 3))
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    field = fastkf.FieldMap.from_points(nodes, values.reshape(-1, 3))
    assert worst_error(field, axes, values) < 1e-5


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
def test_other_uneven_nodes_are_resampled_to_the_stated_accuracy(tmp_path, accuracy):
    axes = [np.sinh(np.linspace(-2, 2, n)) * 250 for n in (21, 5, 17)]
    field = fastkf.read_field_map(write_rows(tmp_path / "a", dipole, axes), accuracy=accuracy)
    error = worst_error(field, axes, dipole(*np.meshgrid(*axes, indexing="ij")))
    assert accuracy / 20 < error < accuracy


def solenoid(r, z):
    """(Br, Bz, Bphi)."""
    size = 2 * np.exp(-((z / 900) ** 2) - (r / 1500) ** 2)
    return np.stack([r * z / 900**2 * size, size, r / 5000], axis=-1)


R, Z = np.arange(0, 501, 50.0), np.arange(-1000, 1001, 100.0)


def assert_solenoid(field, radii=R, heights=Z, centre=(0, 0, 0)):
    r, phi, z = RANDOM.uniform([radii[0], 0, heights[0]], [radii[-1], 7, heights[-1]], (5000, 3)).T
    table = solenoid(*np.meshgrid(radii, heights, indexing="ij"))
    radial, along, around = RegularGridInterpolator([radii, heights], table)(np.c_[r, z]).T
    cos, sin = np.cos(phi), np.sin(phi)
    expected = np.c_[radial * cos - around * sin, radial * sin + around * cos, along]
    found = field.at(*(np.c_[r * cos, r * sin, z] + centre).T)[0]
    assert np.abs(found - expected).max() < 1e-3 * 2
    assert not field.at(*np.add([radii[-1] * 0.95, radii[-1] * 0.95, 0], centre))[0].any()


@pytest.mark.parametrize(
    ("radii", "heights"),
    [(R, Z), (R + 25, Z), (R + 300, Z), (R**1.5 / 20, np.sinh(Z / 500) * 300)],
    ids=["even", "bin centres", "a ring", "uneven"],
)
def test_an_r_z_table_is_revolved(tmp_path, radii, heights):
    path = write_rows(tmp_path / "a", solenoid, [radii, heights], "r z Br Bz Bphi")
    assert_solenoid(fastkf.read_field_map(path, offset=(10, 20, 30)), radii, heights, (10, 20, 30))


def test_an_r_z_table_is_the_same_in_every_format(tmp_path):
    text = write_rows(tmp_path / "a", solenoid, [R, Z], header="")
    expected = fastkf.read_field_map(text, names="r,z,Br,Bz,Bphi")
    assert_solenoid(expected)
    columns = dict(zip(["R", "Z", "B_r", "B_z", "B_phi"], np.loadtxt(text).T.copy(), strict=True))
    paths = [
        write_ttree(tmp_path / "b", columns),
        write_parquet(tmp_path / "c", columns),
        tmp_path / "d",
    ]
    axes = [
        hist.axis.Variable(np.append(a, 2 * a[-1] - a[-2]), label=n)
        for a, n in ((Z, "z"), (R, "r"))
    ]
    with uproot.recreate(paths[-1]) as file:
        for name, values in zip(
            ["Br", "Bz", "Bphi"], solenoid(*np.meshgrid(R, Z, indexing="ij")).T, strict=True
        ):
            file[name] = hist.Hist(*axes, data=values)
    for path in paths:
        np.testing.assert_array_equal(
            fastkf.read_field_map(path, nodes="low-edges").values, expected.values
        )


def test_half_a_solenoid_is_mirrored_in_z(tmp_path):
    def field(r, z):
        return solenoid(r, z)[:, :2]

    whole = fastkf.read_field_map(write_rows(tmp_path / "a", field, [R, Z], "r z Br Bz"))
    half = write_rows(tmp_path / "b", field, [R, Z[Z >= 0]], "r z Br Bz")
    np.testing.assert_allclose(
        fastkf.read_field_map(half, mirror="z").values, whole.values, atol=1e-7
    )
    with pytest.raises(fastkf.InputError, match="in r, z cannot be mirrored in x"):
        fastkf.read_field_map(half, mirror="x")


def test_a_detector_file_may_mirror_its_map(tmp_path):
    part = write_rows(tmp_path / "b.txt", dipole, [np.arange(3) * 100.0] * 3)
    (tmp_path / "d.toml").write_text(
        'stack = [{ repeat = 3, layers = [{ plane = "p" }, '
        '{ material = "air", thickness = 9, magnetised = true }] }]\n'
        "planes.p.sigma = 1\n"
        'field = { map = "b.txt", mirror = { y = "normal" }, accuracy = 0.01 }\n'
    )
    expected = fastkf.read_field_map(part, mirror="y").values
    np.testing.assert_array_equal(fastkf.load_detector(tmp_path / "d.toml").field.values, expected)
