from typing import NamedTuple

import numba
import numpy as np
import pytest

from fastkf import _lanes as lanes
from fastkf._lanes import inline, lane_count

PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def mapped(function, *arrays):
    """`function` of lanes applied to whole arrays."""
    width = lane_count(arrays[0].dtype)

    @inline
    def block(inputs, output, start):
        output.store(start, function(*(array.load(start) for array in inputs)))

    @numba.njit
    def run(inputs, output):
        for start in range(0, output.size, width):
            block(inputs, output, start)

    output = np.empty_like(arrays[0])
    run(arrays, output)
    return output


@PRECISIONS
def test_arithmetic_matches_numpy(dtype):
    x, y = np.random.default_rng(0).uniform(1, 2, (2, 64)).astype(dtype)
    result = mapped(lambda a, b: lanes.where(a > b, 3 - a * b / 7, -lanes.sqrt(a) + 2 / b), x, y)
    expected = np.where(x > y, 3 - x * y / 7, -np.sqrt(x) + 2 / y)
    np.testing.assert_allclose(result, expected, atol=8 * np.finfo(dtype).eps)


@PRECISIONS
def test_exp_and_log_are_accurate_to_a_few_units_in_the_last_place(dtype):
    x = np.random.default_rng(1).uniform(-80, 80, 4096).astype(dtype)
    tolerance = 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(mapped(lanes.exp, x), np.exp(x.astype(float)), rtol=tolerance)
    y = np.exp(x)
    np.testing.assert_allclose(mapped(lanes.log, y), np.log(y.astype(float)), rtol=tolerance)


def test_exp_keeps_nan_and_saturates():
    x = np.resize([np.nan, -1e9, 1e9, 0.0], 16)
    np.testing.assert_array_equal(mapped(lanes.exp, x)[:4], [np.nan, 0, np.inf, 1])


def test_clip_turns_nan_into_a_safe_index():
    x = np.resize([np.nan, -np.inf, np.inf, 2.0], 16)
    np.testing.assert_array_equal(mapped(lambda a: lanes.clip(a, 0, 5), x)[:4], [0, 0, 5, 2])


@PRECISIONS
@pytest.mark.parametrize("count", [1, 4, 7, 25])
def test_rows_transpose_and_put_rows_reverses_it(dtype, count):
    width = lane_count(dtype)
    table = np.arange(width * count, dtype=dtype).reshape(width, count)
    order = np.random.default_rng(2).permutation(width)

    @inline
    def move(table, starts, columns, copy):
        first = lanes.to_index(starts.load(0))
        row = table.rows(first, count)
        for i, value in enumerate(row):
            columns.store(i * width, value)
        copy.put_rows(first, row)

    columns, copy = np.zeros((count, width), dtype), np.zeros_like(table)
    numba.njit(lambda a, b, c, d: move(a, b, c, d))(
        table, (order * count).astype(dtype), columns, copy
    )
    np.testing.assert_array_equal(columns, table[order].T)
    np.testing.assert_array_equal(copy, table)


class Pair(NamedTuple):
    value: object
    zero: object


def test_kernels_loop_on_lanes_and_keep_known_zeros():
    @inline
    def first(array):
        return Pair(array.load(0), 0.0)

    @inline
    def finish(array, pair, value):
        assert isinstance(pair.zero, float)
        array.store(0, value + pair.zero * (value * np.nan))

    @numba.njit
    def halve_until_small(array):
        pair = first(array)
        value = pair.value
        while lanes.any_lane(value > 1):
            value = lanes.where(value > 1, value * 0.5, value)
        finish(array, pair, value)

    array = 3.0 ** np.arange(1, 1 + lane_count(float))
    expected = np.frexp(array)[0]
    halve_until_small(array)
    np.testing.assert_array_equal(array, expected)


def test_branching_on_data_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        mapped(lambda a: a if a > 0 else -a, np.ones(16))


def test_aligned_arrays_start_on_a_vector_boundary():
    assert all(lanes.aligned_zeros(n, float).ctypes.data % lanes.VECTOR_BYTES == 0 for n in (1, 99))
