"""From wires and drift times to distances."""

import numpy as np
import pytest

from fastkf import Detector, InputError, Plane, Status, load_detector
from fastkf._io.detector_files.writer import write_detector
from fastkf._measurements.readouts import choose_readout

CURVE = [(-10, 0), (90, 5), (290, 20)]
DETECTOR = Detector(
    [
        Plane(0, sigma=0.2, z=0, drift="round", drift_curve=CURVE),
        Plane(0, sigma=0.2, z=50, drift="flat"),
        Plane(pitch=10, z=100),
    ],
    z_tolerance=5,
)


def measured(offsets=None, **given):
    columns = {f"hit_{name}": np.array(values, float) for name, values in given.items()}
    readout, names = choose_readout(tuple(columns), DETECTOR, "up")
    offsets = np.array(offsets or [0, len(given["u"])])
    return readout.measure({name: columns[name] for name in names}, offsets, DETECTOR)


def test_the_curve_is_linear_between_its_points_and_level_beyond_them():
    table = measured(u=range(5), z=[2] * 5, drift=[-99, 40, 90, 190, 999], view=[0] * 5).table
    assert table["drift"] == pytest.approx([0, 2.5, 5, 12.5, 20])
    assert (table["dz"] == 2).all()
    assert not table["status"].any()


def test_a_bad_distance_has_a_status_and_only_on_a_drift_plane():
    z, drift = [50, 50, 50, 0, 100, 100], [-0.1, np.nan, 99, np.inf, np.nan, -1]
    table = measured(u=range(6), z=z, drift=drift, view=[0] * 6).table
    assert table["status"].tolist() == [
        Status.BAD_HIT,
        Status.NON_FINITE,
        0,
        Status.NON_FINITE,
        0,
        0,
    ]
    assert table["drift"][[2, 4, 5]].tolist() == [99, 0, 0]


def test_a_wire_that_fires_twice_in_an_event_is_one_hit_at_its_shortest_distance():
    u, z = [7, 7, 7, 8, 7], [50, 51, 50, 50, 50]
    hits = measured([0, 4, 5], u=u, z=z, drift=[9, 1, 3, 2, 4], view=[0] * 5)
    assert hits.row_of_hit.tolist() == [0, 1, 0, 2, 3]
    assert hits.offsets.tolist() == [0, 3, 4]
    assert hits.table["drift"].tolist() == [3, 1, 2, 4]


def test_other_planes_may_give_strip_numbers():
    nan = np.nan
    hits = measured(
        layer=[2, 1, 2, 0],
        view=[1, 0, 1, 0],
        strip=[3, -1, 4, -1],
        u=[nan, 7, nan, 8],
        drift=[nan, 1, nan, 90],
    )
    assert hits.row_of_hit.tolist() == [0, 1, 0, 2]
    assert hits.table["value"].tolist() == [[0, 40], [7, 0], [8, 0]]
    assert hits.table["drift"].tolist() == [0, 1, 5]


def test_wire_numbers_are_not_mistaken_for_strips():
    with pytest.raises(InputError, match="hit_u and hit_z of the wire"):
        choose_readout(("hit_layer", "hit_view", "hit_strip", "hit_drift"), DETECTOR, "up")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift_curve": [(0, 0), (1, 5), (2, 4)]}, r"must rise, but \[2.0, 4.0\] follows"),
        ({"drift_curve": [(0, 0), (0, 5)]}, "must rise"),
        ({"drift_curve": [(0, -1), (1, 5)]}, "negative distance"),
        ({"drift_curve": [(0, 0)]}, "two points"),
        ({"drift_curve": [0, 1]}, "must hold 2 numbers"),
        ({"drift": None, "drift_curve": CURVE}, 'drift = "round"'),
        ({"drift": "square"}, "unknown drift"),
        ({"angles": (0, 90)}, "one angle"),
        ({"sigma": None}, "a sigma"),
        ({"tilt": (0, 5)}, "cannot be tilted"),
        ({"masked_pixels": [(1, 2)]}, "two views"),
        ({"masked_strips": [(1, 2)]}, "no strips in view 1"),
        ({"masked_strips": [(0, 2.5)]}, "whole numbers"),
    ],
)
def test_an_impossible_plane_is_refused_with_the_cause(keys, words):
    with pytest.raises(InputError, match=words):
        Plane(**{"angles": 0, "pitch": 42, "sigma": 0.2, "drift": "round"} | keys)


def test_curves_and_masks_survive_a_detector_file(tmp_path):
    curve = np.linspace((-0.1, 0), (333.3, 19.1), 23)
    masks = {"masked_pixels": [(n, -n) for n in range(99)], "masked_strips": [(1, 4)]}
    detector = DETECTOR._with_planes({0: {"drift_curve": curve}, 2: masks})
    write_detector(detector, path := tmp_path / "written.toml")
    assert load_detector(path).stack == detector.stack
    assert max(map(len, path.read_text().splitlines())) <= 100
