"""Input past each limit is refused by name, before its memory is spent."""

import gzip
import io
import tracemalloc
import zipfile

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hit_files import as_rows, sample, write_csv, write_parquet, write_rntuple, write_ttree
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import DATA

import fastkf
from fastkf._detector.field import grid as field_grid
from fastkf._io.hits import hit_file
from fastkf._io.schema import MAX_NESTING
from fastkf._io.text.blocks import MAX_CELL, MAX_LINE
from fastkf._io.text.dialect import MAX_COLUMNS
from fastkf._io.text.encodings import MAX_WHOLE_TEXT
from fastkf._io.text.table import MAX_PREAMBLE_LINES

HEAD = "event,x,y,z,note\n" + "1,2,3,4,a\n" * 600
FITTER = fastkf.Fitter()


def read(path, **options):
    return list(fastkf.read_hits(path, FITTER, **options))


def peak_of_refusal(message, action, *arguments, **options):
    tracemalloc.start()
    try:
        with pytest.raises(fastkf.InputError, match=message):
            action(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("start", "filler", "message"),
    [
        ("", "a", "line 1: a line may have 1,048,576"),
        (HEAD, "1", "line 602: a line may have"),
        (HEAD + '1,2,3,4,"', "a\n", "line 602: a quote"),
        ("", "# " + "c" * 200 + "\n", "rows must start within"),
    ],
    ids=["first line", "line", "open quote", "comments"],
)
def test_endless_text_is_refused_early(tmp_path, start, filler, message):
    (tmp_path / "t.csv").write_text(start + filler * (60 * MAX_LINE // len(filler)))
    assert peak_of_refusal(message, read, tmp_path / "t.csv", chunk_mb=1) < 30 * MAX_LINE


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_cell_may_reach_its_limit_but_not_pass_it(tmp_path, quote):
    (tmp_path / "t.csv").write_text(f"{HEAD}2,2,3,4,{quote}{'a' * MAX_CELL}{quote}\n")
    assert sum(map(len, read(tmp_path / "t.csv"))) == 2
    (tmp_path / "t.csv").write_text(f"{HEAD}2,2,3,4,{quote}{'a' * MAX_CELL}a{quote}\n")
    with pytest.raises(fastkf.InputError, match="line 602: a cell may have 131,072"):
        read(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n" * MAX_PREAMBLE_LINES + HEAD, "rows must start within 200,000 lines"),
        ("event,x,y,z" + ",a" * MAX_COLUMNS + "\n1,2,3,4" + ",5" * MAX_COLUMNS, "10,000 columns"),
    ],
    ids=["preamble", "columns"],
)
def test_a_table_of_an_extreme_shape_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(fastkf.InputError, match=message):
        read(tmp_path / "t.csv")


def test_a_gzip_file_may_not_expand_without_end(tmp_path):
    comments = gzip.compress(("#" * 99_999 + "\n").encode() * 100)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(HEAD.encode()) + comments * 100)
    assert peak_of_refusal("expands over 250 times", read, tmp_path / "t.csv.gz") < 50e6


def test_a_detector_file_is_not_read_past_its_limit(tmp_path):
    (tmp_path / "d.toml").write_text("#" * 5 * MAX_WHOLE_TEXT)
    peak = peak_of_refusal("16,777,216 characters", fastkf.load_detector, tmp_path / "d.toml")
    assert peak < 4 * MAX_WHOLE_TEXT


@pytest.mark.parametrize("chunk_mb", [0.01, 32])
def test_an_event_may_not_have_endless_rows(tmp_path, monkeypatch, chunk_mb):
    (tmp_path / "t.csv").write_text(HEAD + "2,2,3,4,a\n")
    monkeypatch.setattr(hit_file, "MAX_EVENT_ROWS", 600)
    assert sum(map(len, read(tmp_path / "t.csv", chunk_mb=chunk_mb))) == 2
    monkeypatch.setattr(hit_file, "MAX_EVENT_ROWS", 599)
    with pytest.raises(fastkf.InputError, match="over 599 rows have the same event"):
        read(tmp_path / "t.csv", chunk_mb=chunk_mb)


def test_a_deeply_nested_column_matters_only_if_it_is_used(tmp_path):
    table, deep = ak.to_arrow_table(ak.Array(sample(1)), extensionarray=False), 1.0
    for _ in range(MAX_NESTING + 1):
        deep = [deep]
    pq.write_table(table.append_column("deep", pa.array([deep])), tmp_path / "t.parquet")
    assert len(read(tmp_path / "t.parquet")[0]) == 1
    with pytest.raises(fastkf.InputError, match="nested over 16 deep"):
        read(tmp_path / "t.parquet", columns={"x": "deep"})


def test_an_archive_is_refused_by_its_header(tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (1000, 1000, 1000, 3)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.writestr("values.npy", header.getvalue())
    assert peak_of_refusal("1,000,000,000 nodes", fastkf.read_field_map, tmp_path / "m.npz") < 1e6


def test_a_map_is_refused_before_it_is_unfolded_or_resampled(tmp_path, monkeypatch):
    r, z = np.meshgrid([0, 1e-3, 2e-3, 1e4], np.arange(3.0))
    rows = np.c_[r.ravel(), z.ravel(), 0 * r.ravel(), r.ravel() == 1e-3]
    np.savetxt(tmp_path / "rz.txt", rows, header="r z Br Bz")
    assert peak_of_refusal("--field-accuracy", fastkf.read_field_map, tmp_path / "rz.txt") < 20e6
    x = np.arange(100_000.0)
    rows = np.c_[x, x, x, x, x, x]
    assert (
        peak_of_refusal(
            "needs each one once", fastkf.FieldMap.from_points, rows[:, :3], rows[:, 3:]
        )
        < 30e6
    )
    np.savez(tmp_path / "m.npz", values=np.ones((9, 9, 2)), unit=1, origin=[0, 0], spacing=[1, 1])
    monkeypatch.setattr(field_grid, "MAX_NODES", 100)
    with pytest.raises(fastkf.InputError, match="289 nodes is over 100"):
        fastkf.read_field_map(tmp_path / "m.npz", mirror="x=normal,y=normal")


@pytest.fixture(scope="module")
def sound_files(tmp_path_factory):
    folder, hits = tmp_path_factory.mktemp("fuzz"), sample(4)
    writers = write_ttree, write_rntuple, write_parquet
    files = [(write(folder / f"{i}", hits), read) for i, write in enumerate(writers)]
    files.append((write_csv(folder / "t.csv", as_rows(sample(1))), read))
    files.append((DATA / "from_root" / "double32_range.root", read))
    files += [(DATA / "format1" / f"fits.{s}", fastkf.read_tracks) for s in ("root", "parquet")]
    np.savez(folder / "m.npz", values=np.ones((3, 3, 2)), unit=1, origin=[0, 0], spacing=[1, 1])
    (folder / "m.txt").write_text("r z Br Bz\n0 0 0 1\n0 1 0 1\n2 0 0.1 1\n2 1 0.1 1\n")
    (folder / "inputs.txt").write_text(f"# hits\n{folder}/t.csv\n1\n")
    files += [(folder / name, fastkf.read_field_map) for name in ("m.npz", "m.txt")]
    return [*files, (folder / "inputs.txt", read)]


@pytest.mark.filterwarnings("ignore")
@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.data())
def test_a_mangled_file_is_read_or_raises_input_error(sound_files, tmp_path_factory, data):
    source, reader = data.draw(st.sampled_from(sound_files))
    content, random = bytearray(source.read_bytes()), data.draw(st.randoms(use_true_random=True))
    for _ in range(random.randint(1, 4)):
        start, patch = random.randrange(len(content)), random.randbytes(random.randint(1, 3))
        content[start : start + random.choice([0, len(patch), len(patch), 50])] = patch
    path = tmp_path_factory.getbasetemp() / f"mangled{source.suffix}"
    path.write_bytes(content)
    try:
        assert reader(path) is not None
    except fastkf.InputError as error:
        assert path.name in str(error) or "no such file" in str(error)  # noqa: PT017
