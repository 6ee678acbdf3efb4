"""Pixels become clusters as SciPy labels them, whatever their order, repeats and masks."""

import numpy as np
import pytest
from scipy import ndimage

from fastkf import Detector, Plane, Status
from fastkf._measurements import pixels, strips

PITCH, SHAPE = np.array([0.02, 0.05]), np.array([60, 40])


def telescope(**keys):
    first = -(SHAPE - 1) / 2 * PITCH
    plane = {"pitch": PITCH, "size": SHAPE * PITCH, "first_strip": first}
    return Detector([Plane(z=0, **plane, **keys), Plane(z=10, **plane)])


def measured(rows, offsets=None, detector=None, names=("layer", "column", "row", "charge", "t")):
    columns = {f"hit_{n}": c for n, c in zip(names, np.array(rows, float).T, strict=False)}
    offsets = np.array([0, len(rows)] if offsets is None else offsets)
    return pixels.measure(columns, offsets, detector or telescope())


def centres(hits):
    return hits.table["value"] / PITCH + (SHAPE - 1) / 2


@pytest.mark.parametrize("occupancy", [0.02, 0.2, 0.45])
def test_clusters_are_scipys_with_their_centres_of_charge(occupancy):
    rng = np.random.default_rng(1)
    charges = rng.uniform(1, 9, (4, 2, *SHAPE)) * (rng.random((4, 2, *SHAPE)) < occupancy)
    charges[2] = 0  # an empty event
    events = [np.argwhere(event) for event in charges]
    events = [rng.permutation(np.r_[event, event[::3]]) for event in events]
    rows = np.concatenate([np.c_[e, q[tuple(e.T)]] for e, q in zip(events, charges, strict=True)])
    offsets = np.cumsum([0, *map(len, events)])
    hits = measured(rows, offsets)

    touching = np.zeros((3,) * 4)
    touching[1, 1] = 1
    labels, count = ndimage.label(charges, touching)
    event = np.repeat(range(4), np.diff(offsets))
    label = labels[(event, *rows[:, :3].astype(int).T)]
    expected = np.array(ndimage.center_of_mass(charges, labels, range(1, count + 1)))[label - 1]
    assert len(hits.table) == count == len(set(zip(label, hits.row_of_hit, strict=True)))
    assert centres(hits)[hits.row_of_hit] == pytest.approx(expected[:, 2:])
    assert (np.searchsorted(hits.offsets, hits.row_of_hit, "right") - 1 == event).all()
    assert (hits.table["plane"][hits.row_of_hit] == rows[:, 0]).all()


@pytest.mark.parametrize("charges", [(0, 0), (-1, -1), (np.nan, 3), (np.inf, 1)])
def test_charges_that_give_no_centre_leave_that_of_the_pixels(charges):
    hits = measured([(0, 4, 7, charges[0], 9), (0, 5, 8, charges[1], 2)])
    assert centres(hits) == pytest.approx(np.array([[4.5, 7.5]]))
    assert hits.table["time"] == 2


def test_a_fraction_is_a_clusters_centre_and_joins_no_other():
    hits = measured([(0, 4.5, 7), (0, 5.25, 7.5), (0, 4.5, 7), (1, 4.5, 7), (0, 5, 7)])
    assert hits.row_of_hit.tolist() == [0, 1, 0, 2, 3]
    assert centres(hits)[1] == pytest.approx([5.25, 7.5])


@pytest.mark.parametrize(
    ("pixel", "status"),
    [
        ((0, 60, 39), Status.OFF_PLANE),
        ((0, 59, 40), Status.OFF_PLANE),
        ((0, -1, 0), Status.OFF_PLANE),
        ((0, 1e30, 0), Status.OFF_PLANE),
        ((2, 59, 39), Status.OFF_PLANE),
        ((0, np.nan, 39), Status.NON_FINITE),
    ],
)
def test_a_pixel_off_the_sensor_has_a_status_and_moves_no_cluster(pixel, status):
    hits = measured([(0, 59, 39), pixel, (0, 0, 0)])
    assert hits.table["status"].tolist() == [0, status, 0]
    assert centres(hits)[[0, 2]] == pytest.approx(np.array([[59, 39], [0, 0]]))


def test_a_frame_in_which_every_pixel_fires_is_one_hit_that_says_nothing():
    hits = measured(np.argwhere(np.ones((1, *SHAPE))))
    assert len(hits.table) == 1
    errors = hits.table["precision"][0] ** -0.5
    assert errors == pytest.approx(SHAPE * PITCH / 12**0.5, rel=0.1)


def test_masked_pixels_columns_and_rows_are_in_no_cluster():
    detector = telescope(masked_pixels=[(5, 5)], masked_strips=[(0, 20), (1, 30)])
    rows = [(0, 4, 5), (0, 5, 5), (0, 6, 5), (1, 5, 5), (0, 20, 1), (0, 1, 30), (0, 30, 20)]
    assert measured(rows, detector=detector).row_of_hit.tolist() == [0, -1, 1, 2, -1, -1, 3]


def test_masked_strips_are_in_no_cluster():
    rows = np.array([(0, 0, 4), (0, 0, 5), (0, 1, 5), (1, 0, 5), (0, 0, 5), (0, 1, 7)]).T
    columns = dict(zip(("hit_layer", "hit_view", "hit_strip"), rows, strict=True))
    detector = telescope(masked_strips=[(0, 5), (1, 7)])
    hits = strips.measure(columns, np.array([0, 4, 6]), detector)
    assert hits.row_of_hit.tolist() == [0, -1, 1, 2, -1, -1]
    assert hits.offsets.tolist() == [0, 3, 3]
    assert centres(hits)[0, 0] == pytest.approx(4)
