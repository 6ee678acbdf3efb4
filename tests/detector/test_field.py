import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from fastkf import FieldMap, InputError, UniformField, load_detector

ORIGIN, SPACING = np.array([-30.0, 5.0, 100.0]), np.array([10.0, 2.5, 40.0])


def random_map(shape):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    axes = [o + s * np.arange(n) for o, s, n in zip(ORIGIN, SPACING, shape[:-1], strict=False)]
    return FieldMap(values, ORIGIN[: len(axes)], SPACING[: len(axes)]), axes


@pytest.mark.parametrize("shape", [(7, 4, 2), (7, 4, 3), (7, 4, 5, 3)])
def test_values_and_gradients_match_scipy(shape):
    field, axes = random_map(shape)
    expected = RegularGridInterpolator(axes, field.values.astype(float))
    points = np.random.default_rng(1).uniform(
        [a[0] for a in axes], [a[-1] for a in axes], (200, len(axes))
    )
    value, gradient = field.at(*points.T)
    np.testing.assert_allclose(value[:, : shape[-1]], expected(points), atol=1e-12)
    for axis, step in enumerate(1e-6 * np.eye(len(axes))[:2]):
        slope = (expected(points + step) - expected(points - step)) / 2e-6
        np.testing.assert_allclose(gradient[:, : shape[-1], axis], slope, atol=1e-7)


@pytest.mark.parametrize("shape", [(7, 4, 2), (7, 4, 5, 3)])
def test_the_last_node_is_inside_and_all_beyond_is_zero(shape, caplog):
    field, axes = random_map(shape)
    corner = np.array([axis[-1] for axis in axes])
    np.testing.assert_allclose(field.at(*corner)[0][: shape[-1]], field.values[(-1,) * len(axes)])
    for beyond in 0.1, 5e4, -5e4, 1e300, np.inf, np.nan:
        for axis in range(len(axes)):
            point = corner.copy()
            point[axis] += beyond
            assert not any(part.any() for part in field.at(*point))
    assert not caplog.records


def test_shuffled_rows_of_a_map_that_is_not_square_give_the_same_field():
    field, axes = random_map((7, 4, 2))
    positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    order = np.random.default_rng(2).permutation(len(positions))
    again = FieldMap.from_points(positions[order], field.values.reshape(-1, 2)[order])
    np.testing.assert_array_equal(again.values, field.values)
    assert (again.origin, again.spacing) == (field.origin, field.spacing)
    with pytest.raises(InputError, match="needs each one once"):
        FieldMap.from_points(positions[1:], field.values.reshape(-1, 2)[1:])


def test_a_uniform_field_has_no_edge():
    np.testing.assert_array_equal(UniformField(1, 2, 3).at(1e8, -1e8, 1e8)[0], [1, 2, 3])


def test_the_ical_field_reverses_at_the_slots_of_every_module():
    x = np.add.outer([-16000, 0, 16000], [0, 3800, 4200, -4200])
    by = load_detector("ical").field.at(x, 0)[0][..., 1]
    np.testing.assert_allclose(by, [[1.5, 1.5, -1.5, -1.5]] * 3, atol=0.01)


def test_a_map_over_the_limit_is_refused_before_it_is_copied():
    with pytest.raises(InputError, match="is over 67,108,864"):
        FieldMap(np.broadcast_to(np.float32(0), (10_000, 10_000, 2)), (0, 0), (1, 1))
