"""How a file's columns become pixels or drift hits, and never change how others are read."""

import awkward as ak
import numpy as np
import pytest

import fastkf
from fastkf import Detector, Fitter, Plane

PIXELS = Fitter(Detector([Plane(z=z, pitch=1) for z in (0, 10, 20)]))
CELLS = Fitter(Detector([Plane(0, z=z, sigma=1, drift="flat") for z in (0, 10, 20)]))


def read(path, fitter, **options):
    (chunk,) = fastkf.read_hits(path, fitter, **options)
    return {name: chunk[name][0].tolist() for name in chunk.fields if name != "event"}


def table(tmp_path, text):
    (path := tmp_path / "hits.csv").write_text(text)
    return path


def test_pixels_may_be_fractions_and_are_not_scaled(tmp_path):
    path = table(tmp_path, "event,plane,column,row,charge\n1,0,4.5,7,30\n1,1,5,8.25,40\n")
    assert read(path, PIXELS, length_unit="cm") == {
        "hit_layer": [0, 1],
        "hit_column": [4.5, 5],
        "hit_row": [7, 8.25],
        "hit_charge": [30, 40],
    }


@pytest.mark.parametrize(
    ("heading", "value", "is_guess"),
    [("drift", 20, True), ("drift_um", 0.002, False), ("drift (us)", 2000, False)],
)
def test_a_drift_is_scaled_by_its_own_unit(tmp_path, caplog, heading, value, is_guess):
    path = table(tmp_path, f"event,u,z,{heading}\n1,3,1,2\n")
    assert read(path, CELLS, length_unit="cm") == {
        "hit_u": [30],
        "hit_z": [10],
        "hit_drift": [value],
    }
    assert ("states no unit" in caplog.text) == is_guess


@pytest.mark.parametrize("nested", [False, True])
def test_points_are_read_whatever_columns_of_other_readouts_lie_beside_them(tmp_path, nested):
    points = {"x": [[1.0, 2.0]], "y": [[3.0, 4.0]], "z": [[0.0, 10.0]]}
    others = {"column": [[[5, 6], [7]]], "row": [[[5, 5], [7]]], "drift": ["no"], "charge": [-1]}
    own = {"clusters": ak.zip(points)} if nested else points
    ak.to_parquet(ak.Array(own | others), path := tmp_path / "hits.parquet")
    assert read(path, PIXELS) == {f"hit_{name}": values[0] for name, values in points.items()}


def test_pixels_are_found_among_a_classs_members(tmp_path):
    pixels = ak.zip({"plane": [[0, 1]], "column": [[5, 6]], "row": [[7, 8]]})
    ak.to_parquet(ak.Array({"pixels": pixels, "z": np.zeros(1)}), path := tmp_path / "a.parquet")
    assert read(path, PIXELS) == {"hit_layer": [0, 1], "hit_column": [5, 6], "hit_row": [7, 8]}
