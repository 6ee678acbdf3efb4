from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from hit_files import write_ttree

from fastkf._errors import InputError
from fastkf._io.fields.maps import read_field_map

PUBLIC = Path(__file__).parents[3] / "shared" / "public"
ORIGIN, SPACING, SHAPE = (-100.0, 50.0, -300.0), (20.0, 50.0, 100.0), (4, 3, 2)


def grid(dimensions, components):
    """The field on the grid, and shuffled rows of position and field."""
    generator = np.random.default_rng(1)
    values = generator.integers(-64, 64, (*SHAPE[:dimensions], components)) / 32
    nodes = np.indices(SHAPE[:dimensions]).reshape(dimensions, -1).T
    positions = nodes * SPACING[:dimensions] + ORIGIN[:dimensions]
    return values, generator.permutation(np.hstack([positions, values.reshape(len(nodes), -1)]))


def assert_map(field, values):
    np.testing.assert_allclose(field.values, values, rtol=1e-6)
    np.testing.assert_allclose(field.origin, ORIGIN[: values.ndim - 1])
    np.testing.assert_allclose(field.spacing, SPACING[: values.ndim - 1])


def write_histograms(path, values, names, shift=0.5, unit=1):
    starts = np.subtract(ORIGIN, np.multiply(shift, SPACING))
    axes = [
        hist.axis.Regular(bins, start / unit, (start + bins * step) / unit)
        for bins, start, step in zip(values.shape[:-1], starts, SPACING, strict=False)
    ]
    with uproot.recreate(path) as file:
        for index, name in enumerate(names):
            file[name] = hist.Hist(*axes, data=values[..., index % values.shape[-1]])
    return path


@pytest.mark.parametrize(("dimensions", "components"), [(2, 2), (2, 3), (3, 3)])
@pytest.mark.parametrize("header", ["", "a model of the magnet\nversion 2"])
def test_shuffled_rows_without_names_give_the_map(tmp_path, dimensions, components, header):
    values, rows = grid(dimensions, components)
    np.savetxt(tmp_path / "map.txt", rows, header=header)
    assert_map(read_field_map(tmp_path / "map.txt"), values)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("# By_kG Bx_kG y_cm x_cm", " "),
        ("### Columns: By (kG), Bx (kG), y (cm), x (cm)", " "),
        ("Magnet\nB_y [kG];B_x [kG];Y [cm];X [cm]", ";"),
        ("by,bx,y,x_cm\nkG,kG,cm,cm", ","),
    ],
)
def test_names_and_units_come_from_the_header(tmp_path, header, delimiter):
    values, rows = grid(2, 2)
    rows = (rows * [0.1, 0.1, 10, 10])[:, ::-1]
    np.savetxt(tmp_path / "map.csv.gz", rows, header=header, comments="", delimiter=delimiter)
    assert_map(read_field_map(tmp_path / "map.csv.gz"), values)


def test_units_offset_and_scale_apply_to_a_tree(tmp_path):
    values, rows = grid(3, 3)
    rows = (rows - [10, 20, 30, 0, 0, 0]) * [0.1, 0.1, 0.1, -500, -500, -500]
    columns = dict(zip(["x", "y", "z", "Bx", "By", "Bz"], rows.T, strict=True))
    path = write_ttree(tmp_path / "map.root", columns, tree="Data")
    options = {"length_unit": "cm", "field_unit": "mT", "offset": (10, 20, 30), "scale": -2}
    assert_map(read_field_map(path, **options), values)


@pytest.mark.parametrize(("nodes", "shift"), [("centres", 0.5), ("low-edges", 0)])
@pytest.mark.parametrize("names", [("map_bx", "map_by"), ("Bx", "By", "Bz", "Bx_old")])
def test_histograms_are_found_and_placed(tmp_path, names, nodes, shift):
    values, _ = grid(len(names[:3]), len(names[:3]))
    path = write_histograms(tmp_path / "map.root", values, names, shift, unit=10)
    assert_map(read_field_map(path, nodes=nodes, length_unit="cm"), values)


def test_ambiguous_histograms_must_be_named(tmp_path):
    values, _ = grid(2, 2)
    path = write_histograms(tmp_path / "map.root", values, ["bx1", "by1", "bx2", "by2"])
    with pytest.raises(InputError, match=r"name the map.*bx1 \(TH2D\)"):
        read_field_map(path)
    assert_map(read_field_map(path, names="bx2,by2"), values)


def test_an_archive_of_counts_is_scaled_to_tesla(tmp_path):
    values, _ = grid(2, 2)
    counts = (values * 32).astype(np.int16)
    np.savez(tmp_path / "m.npz", values=counts, unit=1 / 32, origin=ORIGIN[:2], spacing=SPACING[:2])
    assert_map(read_field_map(tmp_path / "m.npz"), values)


@pytest.mark.parametrize(
    ("header", "rows", "options", "message"),
    [
        ("r phi Br Bphi", slice(None), {}, "needs columns x y.*r, phi"),
        ("# r z Br Bz", slice(None), {}, "r must not be negative"),
        ("# all lengths are in cm", slice(None), {}, "mentions 'cm'"),
        ("x(ft) y(ft) Bx By", slice(None), {}, "unknown length unit 'ft'"),
        ("x y Bx By", slice(1, None), {}, "map.txt.*11 rows"),
        ("x y Bx By", slice(0), {}, "map.txt"),
        ("", slice(None), {"field_unit": "cm"}, "unknown field unit"),
        ("", slice(None), {"offset": [1]}, "offset must be"),
        ("", slice(None), {"scale": np.nan}, "scale must be"),
        ("", slice(None), {"nodes": "centers"}, "Did you mean 'centres'"),
    ],
)
def test_a_map_that_cannot_be_trusted_is_refused(tmp_path, header, rows, options, message):
    np.savetxt(tmp_path / "map.txt", grid(2, 2)[1][rows], header=header, comments="")
    with pytest.raises(InputError, match=message):
        read_field_map(tmp_path / "map.txt", **options)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the public maps")
def test_real_maps_load_and_goliath_is_the_same_as_text_and_as_histograms():
    stopper = PUBLIC / "fieldmaps" / "FieldHadronStopper_raised_20190411.root"
    assert read_field_map(stopper, length_unit="cm").spacing == (150, 150, 150)
    assert read_field_map(PUBLIC / "mini_ical" / "B_mical_hist.root").spacing == (50, 50)
    text = read_field_map(PUBLIC / "fieldmaps" / "GoliathFieldMap.txt")
    root = read_field_map(PUBLIC / "fieldmaps" / "GoliathFieldMap.root", length_unit="cm")
    first = np.subtract(text.origin, root.origin) / root.spacing
    np.testing.assert_allclose(first, np.rint(first), atol=1e-6)
    start = np.rint(first).astype(int)
    inside = tuple(map(slice, start, np.add(start, text.values.shape[:3])))
    np.testing.assert_allclose(root.values[inside], text.values, atol=1e-5)
