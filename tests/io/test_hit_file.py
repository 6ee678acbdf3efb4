from itertools import pairwise

import awkward as ak
import numpy as np
import pytest
from hit_files import POSITIONS, as_rows, write_csv, write_parquet, write_rntuple, write_ttree
from hypothesis import given, settings
from hypothesis import strategies as st

from fastkf._errors import InputError
from fastkf._io.hits.hit_file import open_hits
from fastkf._io.hits.layout import make_layout

BINARY = [write_ttree, write_rntuple, write_parquet]
X = ak.Array([[1.0, 2.0], [3.0], [4.0, 5.0, 6.0, 7.0, 8.0], [9.0], [10.0, 11.0]])
EVENTS = [5, 3, 8, 9, 1]
TRACKS = {"event": ak.Array(EVENTS), "hit_x": X}


def read(path, size=1000, cuts=(), needed=list, **options):
    """Each column of a file as a list over its tracks."""
    found = {}
    with open_hits(path, make_layout({}, **options), needed) as hits:
        for start, stop in pairwise([0, *cuts, None]):
            for batch in hits.batches(size, start, stop):
                lists = {n: ak.unflatten(v, np.diff(batch.offsets)) for n, v in batch.hits.items()}
                for name, values in (batch.labels | lists | batch.copies).items():
                    found.setdefault(name, []).extend(values.tolist())
    return found


def lists(columns):
    return {name: ak.to_list(column) for name, column in columns.items()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    by_track = [(write(folder / f"t{i}", TRACKS, 2), 5) for i, write in enumerate(BINARY)]
    writers = enumerate([*BINARY, write_csv])
    return by_track + [(write(folder / f"r{i}", as_rows(TRACKS), 3), 11) for i, write in writers]


@settings(derandomize=True, max_examples=70, deadline=None)
@given(st.data(), st.sampled_from([1, 3, 20, 1000]))
def test_any_format_chunks_and_ranges_give_each_track_once(files, data, size):
    path, entries = data.draw(st.sampled_from(files))
    cuts = sorted(data.draw(st.sets(st.integers(1, entries - 1), max_size=4)))
    assert read(path, size, cuts) == lists(TRACKS)


@pytest.mark.parametrize("write", BINARY)
def test_without_an_event_column_entries_are_numbered(tmp_path, write):
    path = write(tmp_path / "in", {"hit_x": X}, 2)
    assert read(path, 1, [3])["event"] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("write", [*BINARY, write_csv])
def test_track_numbers_split_an_event_in_order_of_appearance(tmp_path, write):
    events = {
        "event": ak.Array([7, 8]),
        "track_id": ak.Array([[4, 2, 4, 2, 4], [2]]),
        "hit_x": ak.Array([[1.0, 2, 3, 4, 5], [6]]),
        "adc": ak.Array([[10.0, 20, 30, 40, 50], [60]]),
    }
    path = write(tmp_path / "in", as_rows(events) if write is write_csv else events)
    assert read(path, size=2, copy="adc") == {
        "event": [7, 7, 8],
        "track": [4, 2, 2],
        "hit_x": [[1, 3, 5], [2, 4], [6]],
        "adc": [[10, 30, 50], [20, 40], [60]],
    }


@pytest.mark.parametrize("write", [write_rntuple, write_parquet])
def test_entries_may_hold_lists_of_tracks(tmp_path, write):
    events = {"hit_x": ak.unflatten(X, [2, 0, 3]), "weight": ak.Array([0.5, 1, 2])}
    assert read(write(tmp_path / "in", events), copy="weight") == {
        "event": [0, 0, 2, 2, 2],
        "track": [0, 1, 0, 1, 2],
        "hit_x": X.tolist(),
        "weight": [0.5, 0.5, 2, 2, 2],
    }


@pytest.mark.parametrize("write", [write_rntuple, write_parquet])
def test_hits_may_be_records(tmp_path, write):
    path = write(tmp_path / "in", {"event": ak.Array(EVENTS), "hits": ak.zip({"x": X, "q": X})})
    assert read(path) == lists(TRACKS)


def test_hits_may_be_arrays_of_fixed_size(tmp_path):
    path = write_ttree(tmp_path / "in", {"x": np.arange(6.0).reshape(2, 3)})
    assert read(path)["hit_x"] == [[0, 1, 2], [3, 4, 5]]


def test_missing_lists_are_empty_and_missing_numbers_are_nan(tmp_path):
    path = write_parquet(tmp_path / "in", {"hit_x": ak.Array([[1.0, None], None, [2.0]])})
    assert str(read(path)["hit_x"]) == "[[1.0, nan], [], [2.0]]"


def test_bare_names_in_any_case_are_understood_with_their_units(tmp_path):
    (tmp_path / "in").write_text("Event,Plane,X (cm),y_um,Z,t [us]\n4,2,1.5,500,3,2\n")
    assert read(tmp_path / "in", length_unit="m") == {
        "event": [4],
        "hit_layer": [[2]],
        "hit_x": [[15]],
        "hit_y": [[0.5]],
        "hit_z": [[3000]],
        "hit_t": [[2000]],
    }


def test_bare_names_yield_to_full_ones_and_to_the_user(tmp_path):
    columns = TRACKS | {"x": -X, "time": ak.Array(EVENTS), "y": X, "Across": 2 * X}
    path = write_ttree(tmp_path / "in", columns)
    assert read(path, columns={"y": ""}) == lists(TRACKS)
    assert read(path, columns={"hit_x": "across"})["hit_x"] == (2 * X).tolist()


def test_only_the_columns_that_the_fit_needs_are_parsed(tmp_path):
    (tmp_path / "in").write_text("event,x,y,z,time,true_x\n1,2,3,4,noon,?\n")
    assert list(read(tmp_path / "in", needed=lambda _: POSITIONS)) == ["event", *POSITIONS]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (TRACKS | {"hit_y": X[:, 1:]}, {}, "event 5 has 2 values of hit_x but 1 of hit_y"),
        ({"hit_x": ak.ravel(X)}, {}, "no event column"),
        (TRACKS | {"event": ak.Array(EVENTS) / 2}, {}, "whole numbers, not 2.5"),
        ({"x_mm": X, "x_cm": X}, {}, "hit_x could be any of x_mm, x_cm"),
        ({"hit_x": ak.Array([["a"]])}, {}, "not numbers"),
        (TRACKS, {"columns": {"hit_y": "posY"}}, "no column 'posY'. There are: event, hit_x"),
        (TRACKS, {"copy": "true_*"}, "no column 'true_"),
    ],
)
def test_columns_that_make_no_tracks_are_refused(tmp_path, columns, options, message):
    with pytest.raises(InputError, match=message):
        read(write_parquet(tmp_path / "in", columns), **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"lenght_unit": "cm"}, "Did you mean 'length_unit'"),
        ({"hit_x": "posX"}, r"belongs in \[input.columns\]"),
        ({"columns": {"hit_layr": "k"}}, "Did you mean 'hit_layer'"),
        ({"columns": {"hit_x": 3}}, "map names to names"),
        ({"length_unit": "inch"}, "unknown length unit"),
        ({"copy": [1]}, "list of column names"),
    ],
)
def test_a_bad_input_table_is_refused_with_a_suggestion(table, message):
    with pytest.raises(InputError, match=message):
        make_layout(table)
