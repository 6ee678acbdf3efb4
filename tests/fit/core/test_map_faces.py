"""A map may end at any field: a track feels it up to the face, and no further."""

import numpy as np
import pytest
from helices import Telescope, assert_least_squares, beam, box_map, helix, in_field, pixels

import fastkf

FIELD, NONE = (0.0, 1.0, 0.0), (0.0, 0.0, 0.0)
Z, SIGMA = np.array([0.0, 100, 200, 700, 1300, 1400, 1500]), 0.02
GRIDS = pytest.mark.parametrize("nodes", [(2, 2, 2), (41, 3, 21)], ids=["coarse", "fine"])


def through_box(low, high):
    """Exact motion, for tracks that cross a face in x at most once between two planes."""

    def inside(state):
        return (low[0] < state[..., 0]) & (state[..., 0] < high[0])

    def go(state, dz, bent):
        return np.where(bent[..., None], helix(state, dz, FIELD), helix(state, dz, NONE))

    def move(state, start, stop):
        enters, leaves = np.clip([low[2], high[2]], start, stop)
        state, length = helix(state, enters - start, NONE), leaves - enters
        if length > 0:
            bent = inside(state)
            end = go(state, length, bent)
            crosses, x = inside(end) != bent, state[..., 0]
            face = np.where(np.maximum(x, end[..., 0]) > high[0], high[0], low[0])
            dz = np.where(crosses, (face - x) / (end[..., 0] - x), 1.0) * length
            for _ in range(4 * crosses.any()):
                there = go(state, dz, bent)
                dz = dz + crosses * (face - there[..., 0]) / there[..., 2]
            state = go(go(state, dz, bent), length - dz, ~bent)
        return helix(state, stop - leaves, NONE)

    return move


def check(low, high, nodes, first, rng):
    telescope = Telescope.of_points(Z, SIGMA, through_box(low, high))
    values, best = telescope.sample(first, rng)
    fitter = fastkf.Fitter(in_field(pixels(Z, SIGMA), box_map(FIELD, low, high, nodes)))
    assert_least_squares(fitter.fit(*telescope.points(values)), best, within=0.15, errors=0.02)


@GRIDS
@pytest.mark.parametrize(("start", "stop"), [(430, 1030), (800, 850), (150, 1350), (200, 700)])
def test_a_map_ends_in_z(start, stop, nodes):
    rng = np.random.default_rng(1)
    check((-2e3, -2e3, start), (2e3, 2e3, stop), nodes, beam(rng, 8, 3.0), rng)


@GRIDS
@pytest.mark.parametrize(("face", "slope"), [(150.0, 0.25), (40.0, 0.07)], ids=["steep", "grazing"])
@pytest.mark.parametrize("other_face", [-20e3, -2e3, 2e3], ids=["leaves wide", "leaves", "enters"])
def test_a_track_crosses_a_side_of_the_map(face, slope, other_face, nodes):
    rng, (low, high) = np.random.default_rng(2), sorted([face, other_face])
    first = beam(rng, 12, 2.0, 0.005, 5.0)
    first[:, 2] += slope
    if slope < 0.1:  # the other charge would turn away from the face
        first[:, 4] = -np.abs(first[:, 4])
    check((low, -2e3, 230), (high, 2e3, 1230), nodes, first, rng)
