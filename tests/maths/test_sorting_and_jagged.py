"""The one sort and the one slicer, against Python's own."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fastkf._lanes import entry_point
from fastkf._maths.jagged import list_numbers, offsets_of, select_lists, slices_of
from fastkf._maths.sorting import sort_by_keys

quick = settings(deadline=None, derandomize=True, max_examples=60)


@entry_point
def sort(order, keys):
    sort_by_keys(order, keys, len(keys), 2)


@quick
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-2, 2)), max_size=40))
def test_the_sort_is_pythons_stable_one(keys):
    order = np.zeros(2 * len(keys), np.int64)
    sort(order, np.array(keys, float).reshape(-1, 2))
    assert order[: len(keys)].tolist() == sorted(range(len(keys)), key=keys.__getitem__)


@quick
@given(st.lists(st.integers(0, 4), min_size=1, max_size=12), st.data())
def test_lists_are_selected_and_sliced_whole(counts, data):
    offsets = offsets_of(counts)
    chosen = data.draw(st.lists(st.integers(0, len(counts) - 1), max_size=6))
    new, values = select_lists(offsets, np.array(chosen, int))
    assert values.tolist() == [i for k in chosen for i in range(offsets[k], offsets[k + 1])]
    assert list_numbers(offsets)[values].tolist() == [chosen[k] for k in list_numbers(new)]
    assert [k for first, stop in slices_of(offsets, 3) for k in range(first, stop)] == list(
        range(len(counts))
    )
