"""A file's results do not depend on how it is stored, cut up or run."""

import gzip
import os
import tracemalloc

import awkward as ak
import numpy as np
import pytest
import uproot
from hit_files import (
    POSITIONS,
    as_rows,
    assert_same,
    csv_text,
    sample,
    write_csv,
    write_parquet,
    write_rntuple,
    write_ttree,
)

from fastkf._api.fitter import Fitter
from fastkf._errors import InputError
from fastkf._io.results.reader import read_results
from fastkf._jobs.files import fit_files
from fastkf._jobs.stream import PROBED_TRACKS
from fastkf._lanes.cpu import usable_cores
from fastkf._version import __version__

HITS = sample()


@pytest.fixture(scope="module")
def expected():
    return dict(Fitter().fit(ak.Array(HITS)))


def fitted(source, fitter=None, suffix=".root", **options):
    output = source.with_name("out" + suffix)
    fit_files(source, output, fitter, overwrite=True, **options)
    return read_results(output).columns


@pytest.mark.parametrize("suffix", [".root", ".parquet"])
@pytest.mark.parametrize(
    ("write", "columns"),
    [(write, HITS) for write in (write_ttree, write_rntuple, write_parquet)]
    + [(write, as_rows(HITS)) for write in (write_ttree, write_rntuple, write_parquet, write_csv)],
)
def test_every_format_gives_the_bits_of_the_fit_in_memory(
    tmp_path, expected, write, columns, suffix
):
    assert_same(fitted(write(tmp_path / "in", columns), suffix=suffix), expected)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("chunk_mb", [0.005, 0.05])
def test_chunk_size_and_threads_change_no_bit(tmp_path, chunk_mb, threads):
    source = write_ttree(tmp_path / "in", HITS, step=7)
    fitter = Fitter(smooth=True, robust=True, threads=threads)
    assert_same(fitted(source, fitter, chunk_mb=chunk_mb), dict(fitter.fit(ak.Array(HITS))))


def test_track_order_changes_no_bit(tmp_path, expected):
    order = np.random.default_rng(0).permutation(len(HITS["event"]))
    source = write_csv(tmp_path / "in", as_rows({name: HITS[name][order] for name in HITS}))
    assert_same(fitted(source), {name: column[order] for name, column in expected.items()})


def test_a_spreadsheets_export_gives_the_same_bits(tmp_path, expected):
    text = "Run 12\n\n" + csv_text(as_rows(HITS)).upper().replace(",", ";").replace(".", ",")
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    assert_same(fitted(tmp_path / "in.csv.gz", chunk_mb=0.1), expected)


def test_the_users_own_names_and_units_are_mapped(tmp_path, expected):
    own = {f"pos{n[-1]}": ak.values_astype(HITS[n], float) / 10 for n in POSITIONS}
    source = write_ttree(tmp_path / "in", own, tree="T")
    columns = {name: f"Pos{name[-1]}" for name in POSITIONS}
    tracks = fitted(source, tree="T", columns=columns, length_unit="cm")
    np.testing.assert_allclose(tracks["qop"], expected["qop"], rtol=1e-6)


@pytest.mark.parametrize("suffix", [".root", ".parquet"])
def test_copied_columns_pass_through_and_replace_no_result(tmp_path, expected, suffix):
    extra = {"true_qop": np.arange(40.0), "chi2": np.arange(40), "true_hits": HITS["hit_x"][:, :2]}
    source = write_ttree(tmp_path / "in", HITS | extra)
    copies = {name: extra[name] for name in ("true_qop", "true_hits")} | {
        "input_chi2": extra["chi2"]
    }
    tracks = fitted(source, suffix=suffix, copy=["true_*", "chi2"], chunk_mb=0.05)
    assert_same(tracks, expected | copies)


def test_only_the_needed_branches_are_read(tmp_path, expected):
    source = write_ttree(tmp_path / "in", HITS | {"true_x": np.zeros(40)})
    with uproot.open(source) as file:
        position = int(file["events/true_x"].member("fBasketSeek")[0])
    with source.open("r+b") as file:
        file.seek(position)
        file.write(bytes(40))
    assert_same(fitted(source), expected)
    with pytest.raises(InputError, match="damaged"):
        fitted(source, copy="true_x")


@pytest.mark.parametrize("suffix", [".root", ".parquet"])
@pytest.mark.parametrize("write", [write_ttree, write_rntuple, write_parquet, write_csv])
def test_no_tracks_give_an_empty_output_with_every_column(tmp_path, write, suffix):
    fitter = Fitter(smooth=True)
    columns = as_rows(HITS) if write is write_csv else HITS
    source = write(tmp_path / "in", {name: column[:0] for name, column in columns.items()})
    whole = fitter.fit(ak.Array(HITS))
    assert_same(fitted(source, fitter, suffix), {name: whole[name][:0] for name in whole})


@pytest.mark.parametrize("suffix", [".root", ".parquet"])
def test_an_output_records_how_it_was_made(tmp_path, suffix):
    fitter, source = Fitter(noise="mankel"), write_ttree(tmp_path / "in", HITS)
    fitted(source, fitter, suffix)
    metadata = read_results(tmp_path / f"out{suffix}").metadata
    assert (metadata["format_version"], metadata["fastkf_version"]) == (1, __version__)
    assert metadata["options"]["noise"] == "mankel"
    assert metadata["detector"]["name"] == "ical"
    assert metadata["field_hash"] == fitter.settings()["field_hash"]
    assert metadata["input"]["size"] == source.stat().st_size


@pytest.mark.parametrize("chunk_mb", [0.005, 32])
def test_centimetres_given_for_millimetres_are_refused(tmp_path, chunk_mb):
    source = write_ttree(tmp_path / "in", {name: HITS[name] / 10 for name in POSITIONS})
    with pytest.raises(InputError, match="plane"):
        fitted(source, chunk_mb=chunk_mb)
    assert list(tmp_path.iterdir()) == [source]


def test_a_wrong_detector_is_refused_before_the_file_is_fitted(tmp_path):
    entries = np.arange(4 * PROBED_TRACKS) % 40
    source = write_ttree(tmp_path / "in", {name: HITS[name][entries] for name in POSITIONS})
    ical, seen = Fitter().detector, [0]
    shifted = Fitter(ical.replace(z_start=ical.z_start + 40))
    with pytest.raises(InputError, match="plane"):
        fitted(source, shifted, chunk_mb=1, progress=lambda _, n: seen.append(n))
    assert max(seen) < PROBED_TRACKS


@pytest.mark.parametrize("chunk_mb", [0.001, 32])
def test_one_wild_track_is_a_row_and_not_an_error(tmp_path, expected, chunk_mb):
    wild = ak.Array(np.full((1, 900), 1e6, np.float32).tolist())
    columns = {name: ak.concatenate([wild, HITS[name][:1]]) for name in POSITIONS}
    tracks = fitted(write_ttree(tmp_path / "in", columns), chunk_mb=chunk_mb)
    assert tracks["status"][0] != 0
    assert tracks["qop"][1] == expected["qop"][0]


@pytest.mark.parametrize("chunk_mb", [0.2, 32])
def test_rows_of_an_event_that_are_apart_are_refused(tmp_path, chunk_mb):
    rows = {
        name: ak.concatenate([column[3:], column[:3]]) for name, column in as_rows(HITS).items()
    }
    with pytest.raises(InputError, match=f"rows of event {HITS['event'][0]} are not together"):
        fitted(write_csv(tmp_path / "in", rows), chunk_mb=chunk_mb)


def test_event_numbers_may_start_again_in_another_run(tmp_path, expected):
    columns = HITS | {"run": ak.Array(np.arange(40) // 20), "event": ak.Array(np.arange(40) % 20)}
    tracks = fitted(write_csv(tmp_path / "in", as_rows(columns)))
    assert tracks["run"].tolist() == columns["run"].tolist()
    np.testing.assert_array_equal(tracks["qop"], expected["qop"])


def test_peak_memory_is_the_same_for_ten_chunks_and_a_hundred(tmp_path):
    fitter = Fitter(threads=1)

    def peak(chunks):
        columns = {name: HITS[name][np.arange(250 * chunks) % 40] for name in POSITIONS}
        source = write_ttree(tmp_path / f"in{chunks}", columns, step=250)
        tracemalloc.start()
        try:
            fit_files(source, tmp_path / f"out{chunks}.root", fitter, chunk_mb=1.25)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    fitter.fit(ak.Array(HITS))
    assert peak(100) < 1.2 * peak(10)


@pytest.mark.parametrize("threads", [1, 2])
def test_small_chunks_are_written_as_large_baskets(tmp_path, expected, threads):
    entries = np.arange(4000) % 40
    source = write_ttree(tmp_path / "in", {name: HITS[name][entries] for name in HITS}, step=100)
    tracks = fitted(source, Fitter(threads=threads), chunk_mb=2)
    assert_same(tracks, {name: column[entries] for name, column in expected.items()})
    with uproot.open(tmp_path / "out.root") as file:
        sizes = np.diff(file["tracks/qop"].entry_offsets)
    assert len(sizes) > 1
    assert sizes[:-1].min() >= 1000  # a chunk has 600 tracks


def test_a_job_of_one_thread_would_compile_on_one_core(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(4), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    cores, fit = set(), Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda *a, **k: cores.add(usable_cores()) or fit(*a, **k))
    fitted(write_ttree(tmp_path / "in", HITS), Fitter(threads=1))
    assert (cores, usable_cores()) == ({1}, 4)
