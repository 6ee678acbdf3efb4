"""A script gets the arrays that the command gets, whatever else a file holds."""

import decimal

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from hit_files import (
    as_rows,
    assert_same,
    sample,
    write_csv,
    write_parquet,
    write_rntuple,
    write_ttree,
)
from tracks import DATA

import fastkf

HITS = sample()
EPOCH = 1_790_000_000 * 10**9


@pytest.mark.parametrize("suffix", ["root", "parquet"])
@pytest.mark.parametrize("write", [write_ttree, write_csv])
def test_fitting_the_chunks_gives_the_commands_output(tmp_path, write, suffix):
    columns = HITS | {
        "hit_x": HITS["hit_x"] / 10,
        "hit_y": HITS["hit_y"] / 10,
        "w": np.arange(40.0),
    }
    columns = {{"hit_x": "x_cm", "hit_y": "Across"}.get(n, n): c for n, c in columns.items()}
    columns["z_mm"] = columns.pop("hit_z")
    source = write(tmp_path / "in", as_rows(columns) if write is write_csv else columns, 8)
    fitter, options = (
        fastkf.Fitter(smooth=True),
        {"columns": {"y": "across"}, "length_unit": "cm", "copy": "w"},
    )
    fastkf.fit_files(source, tmp_path / f"o.{suffix}", fitter, **options)
    chunks = list(fastkf.read_hits(source, fitter, chunk_mb=0.1, **options))
    assert len(chunks) > 2
    hits, tracks = ak.concatenate(chunks), fastkf.read_tracks(tmp_path / f"o.{suffix}")
    assert hits.fields == ["event", "hit_x", "hit_y", "hit_z", "w"]
    assert tracks["w"].tolist() == hits.w.tolist()
    assert_same({name: tracks[name] for name in tracks if name != "w"}, dict(fitter.fit(hits)))
    assert tracks.metadata["options"]["smooth"]
    assert list(fastkf.read_tracks(tmp_path / f"o.{suffix}", ["qop"])) == ["status", "qop"]


def test_what_is_not_an_output_is_refused():
    with pytest.raises(fastkf.InputError, match="no tree 'tracks'"):
        fastkf.read_tracks(DATA / "mixed.root")
    with pytest.raises(fastkf.InputError, match="Did you mean 'qop'"):
        fastkf.read_tracks(DATA / "format1" / "fits.root", "qoop")


def test_outputs_of_format_1_open_whole():
    root, parquet = (
        fastkf.read_tracks(DATA / "format1" / f"fits.{s}") for s in ("root", "parquet")
    )
    assert_same(dict(root), dict(parquet))
    assert (root.metadata, root.metadata["format_version"]) == (parquet.metadata, 1)
    with uproot.open(DATA / "format1" / "fits.root") as file:
        stored = file["tracks"].arrays()
    assert set(stored.fields) - set(root) == {"nhit_input", "n_hit_z"}
    assert all(
        root[name].tolist() == stored[name].tolist() for name in ("qop", "cov", "smooth_cov")
    )
    assert root["hit_z"].tolist() == sample(3)["hit_z"].tolist()


def test_a_parquet_column_that_is_not_used_may_be_of_any_type(tmp_path, caplog):
    table, count = ak.to_arrow_table(ak.Array(sample(2)), extensionarray=False), decimal.Decimal
    is_recent = int(pa.__version__.partition(".")[0]) >= 21  # older ones cannot write all these
    extras = {
        "price": pa.array([count("1.1"), None]),
        "settings": pa.array([[("a", 1)]] * 2, pa.map_(pa.string(), pa.int32())),
        "view": pa.array(["a", "b"], pa.string_view() if is_recent else pa.string()),
        "id": pa.array([b"a" * 16] * 2, pa.uuid() if is_recent else pa.binary(16)),
        "kind": pa.array(["a", "b"]).dictionary_encode(),
        "mixed": pa.array([{"n": 1, "raw": b"a"}] * 2),
        "when": pa.array([1, 2], pa.timestamp("us", "UTC")),
        "half": pa.array(np.ones(2, np.float16)),
        "nothing": pa.nulls(2),
    }
    for name, column in extras.items():
        table = table.append_column(name, column)
    pq.write_table(table, tmp_path / "in")
    fastkf.fit_files(tmp_path / "in", tmp_path / "o.root", copy="*")
    tracks = fastkf.read_tracks(tmp_path / "o.root")
    copied = {name: tracks[name].tolist() for name in ("price", "mixed_n", "when", "half")}
    assert str(copied) == str(
        {"price": [1.1, np.nan], "mixed_n": [1, 1], "when": [1000, 2000], "half": [1.0, 1.0]}
    )
    assert "settings, view, id, kind, mixed.raw, nothing" in caplog.text


@pytest.mark.parametrize("late", [2**53 + 1, 2**64 - 1, 0.5])
def test_a_copied_column_of_a_table_keeps_every_digit(tmp_path, late):
    rows = "".join(f"{i},1,2,3,{i},{i}\n" for i in range(700))
    (tmp_path / "in").write_text(f"event,x,y,z,id,adc\n{rows}700,1,2,3,{late},7\n")
    hits = ak.concatenate(
        list(fastkf.read_hits(tmp_path / "in", copy=["id", "adc"], chunk_mb=0.05))
    )
    assert ak.ravel(hits.id).tolist() == [*range(700), late]
    assert str(hits.adc.type) == "701 * var * float64"


@pytest.fixture(scope="module")
def downwards():
    """Hits sorted by z, so that only their times tell the direction."""
    made = fastkf.simulate(60, p=5, cos_theta=-0.9, charge=-1)
    order = ak.argsort(made.hit_z)
    hits = {name: made[name][order] for name in ("hit_x", "hit_y", "hit_z")}
    times = ak.values_astype(np.rint(made.hit_t[order]), np.int64)
    expected = dict(fastkf.fit(hits | {"hit_t": times}))
    assert np.mean(expected["cos_theta"] < 0) > 0.95
    return {"event": np.arange(60)} | hits, times, expected


@pytest.mark.parametrize("write", [write_ttree, write_rntuple, write_parquet, write_csv])
@pytest.mark.parametrize(
    ("unit", "factor", "dtype"), [("ns", 1, "i8"), ("ns", 1, "u8"), ("ps", 1000, "i8")]
)
def test_times_may_be_integers_since_1970(tmp_path, downwards, write, unit, factor, dtype):
    hits, times, expected = downwards
    hits = hits | {"hit_t": ak.values_astype(times * factor + EPOCH, dtype)}
    source = write(tmp_path / "in", as_rows(hits) if write is write_csv else hits)
    assert fastkf.fit_files(source, tmp_path / "o.root", time_unit=unit).files[0].warnings == ()
    assert_same(tmp_path / "o.root", expected)


@pytest.mark.parametrize("wild", [None, 0, -(2**63)])
def test_a_missing_or_wild_time_does_not_round_the_others(tmp_path, downwards, wild):
    hits, times, expected = downwards
    is_odd = ak.local_index(times) == 1
    stamps = (
        ak.mask(times + EPOCH, ~is_odd) if wild is None else ak.where(is_odd, wild, times + EPOCH)
    )
    hits = hits | {"hit_t": stamps}
    table = write_csv(tmp_path / "in", as_rows(hits | {"hit_t": ak.fill_none(stamps, 77)}))
    table.write_text(table.read_text().replace(",77\n", ",\n"))
    for tracks in map(fastkf.fit, [hits, ak.concatenate(list(fastkf.read_hits(table)))]):
        np.testing.assert_array_equal(tracks["cos_theta"] < 0, expected["cos_theta"] < 0)


def test_timestamps_are_times_and_rounded_floats_get_a_warning(tmp_path, downwards):
    hits, times, expected = downwards
    table = ak.to_arrow_table(ak.Array(hits | {"hit_t": times + EPOCH}), extensionarray=False)
    stamps = table["hit_t"].cast(pa.large_list(pa.timestamp("ns")))
    pq.write_table(table.drop_columns("hit_t").append_column("time", stamps), tmp_path / "in")
    fastkf.fit_files(tmp_path / "in", tmp_path / "o.root", time_unit="s")
    assert_same(tmp_path / "o.root", expected)
    source = write_ttree(tmp_path / "floats", hits | {"hit_t": times + float(EPOCH)})
    assert (
        "store them as integers"
        in fastkf.fit_files(source, tmp_path / "f.root").files[0].warnings[0]
    )
