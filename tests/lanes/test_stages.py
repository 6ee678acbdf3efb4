"""A stage is called by its address, and compiled only when that is first asked for."""

from typing import NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError

from fastkf._lanes import (
    aligned_zeros,
    by_reference,
    entry_point,
    inline,
    inline_kernel,
    kernel,
    optional_stage,
    rare_stage,
)


class Tables(NamedTuple):
    values: np.ndarray
    factor: float


@rare_stage
def scale(tables, count) -> int:
    for i in range(count):
        tables.values[i] *= tables.factor
    return count + 1


@optional_stage
def broken(tables) -> None:
    tables.missing[0] = 1


@kernel
def choose(tables, step):
    if step == 2:
        broken(by_reference(tables))
    return scale(by_reference(tables), 2) if step == 1 else 0


@entry_point
def run(tables, step):
    return choose(tables, step)


def test_a_stage_compiles_when_it_is_needed_and_its_errors_reach_the_caller():
    tables = Tables(np.ones(3), 5.0)
    assert run(tables, 0) == 0
    assert not scale.dispatcher.overloads
    assert run(tables, 1) == 3
    assert tables.values.tolist() == [5, 5, 1]
    with pytest.raises(TypingError, match="missing"):
        run(tables, 2)


@entry_point
def allocate(rows):
    return aligned_zeros((rows, 3), np.float32)


def test_compiled_arrays_are_aligned_and_cleared():
    for array in map(allocate, (1, 5, 1000)):
        assert (array.ctypes.data % 64, array.strides, array.any()) == (0, (12, 4), False)


@inline_kernel
def double_lanes(values):
    inline_double(values)


@inline
def inline_double(values):
    values.store(0, 2 * values.load(0))


@rare_stage
def only_merges(values) -> None:
    double_lanes(values)


@entry_point
def run_merged(values):
    only_merges(values)


def test_a_stage_aligns_its_stack_for_the_kernels_that_are_merged_into_it():
    values = np.ones(8)
    run_merged(values)
    assert values[0] == 2
    (compiled,) = only_merges.dispatcher.overloads.values()
    function = compiled.library._get_module_for_linking().get_function(
        compiled.fndesc.llvm_func_name
    )
    assert any(b"alignstack" in each for each in function.attributes)
