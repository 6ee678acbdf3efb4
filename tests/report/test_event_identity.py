"""An event is the same event to `fit`, `report` and `display`, however it is labelled or nested."""

import json

import awkward as ak
import numpy as np
import pytest
from events import assert_same_tracks, raw_events
from hit_files import as_rows, sample, write_csv, write_rntuple, write_ttree
from servers import WebServer

import fastkf
from fastkf._cli import main
from fastkf._io.results.reader import StoredResults
from fastkf._report import loading
from fastkf._report.events import read_chosen_events
from fastkf._report.identity import entries_of
from fastkf._report.matching import RAW_TRUTH, match
from fastkf._report.scores import STATE

FITTER = fastkf.Fitter("ical-tiled", find=True, smooth=True, threads=1)
HITS = ("hit_layer", "hit_view", "hit_strip", "hit_t")
NUMBERS = np.arange(24)
LABELLINGS = {
    "runs": {"run": NUMBERS // 8, "event": NUMBERS % 8},
    "repeats": {"event": NUMBERS % 8},
    "constant": {"event": NUMBERS * 0},
    "other name": {"EventNumber": 100 - NUMBERS},
    "mapped name": {"trigger": NUMBERS.astype(np.uint64) + 2**63},
}


@pytest.fixture(scope="module")
def columns():
    """Raw events, of which the first has too few hits for a track."""
    events = raw_events()[: len(NUMBERS)]
    kept = (ak.local_index(events.hit_t) < 2) | (NUMBERS > 0)
    by_hit = {name: events[name][kept] for name in (*HITS, "true_source")}
    return {name: events[name] for name in RAW_TRUTH} | by_hit


def fitted(raw, **options):
    fastkf.fit_files(raw, raw.with_suffix(".fits.root"), FITTER, **options)
    return loading.read_fits(raw.with_suffix(".fits.root"))


def finding(raw, results):
    return match(results, loading.read_raw_truth(raw, results.metadata), 7).figures


@pytest.fixture(scope="module")
def plain(columns, tmp_path_factory):
    raw = write_ttree(tmp_path_factory.mktemp("plain") / "raw.root", columns)
    results = fitted(raw)
    assert 0 not in results.columns["event"]
    assert finding(raw, results)["found"] > 0.8
    return results.columns, finding(raw, results)


@pytest.mark.parametrize("labelling", LABELLINGS)
def test_labels_change_neither_the_figures_nor_an_events_tracks(
    columns, plain, labelling, tmp_path
):
    labels = LABELLINGS[labelling]
    raw = write_ttree(tmp_path / "raw.root", labels | columns, step=5)
    names = {"event": "trigger"} if "trigger" in labels else None
    results = fitted(raw, columns=names, chunk_mb=0.05)
    assert finding(raw, results) == plain[1]
    numbers = list(labels.values())[-1]
    namesakes = np.flatnonzero(numbers == numbers[8])
    drawn = read_chosen_events(raw, results, [int(numbers[8])])
    assert len({event.name for event in drawn}) == len(namesakes)
    for event, entry in zip(drawn, namesakes, strict=True):
        assert event.hits["hit_strip"].tolist() == columns["hit_strip"][entry].tolist()
        own = plain[0]["hit_index"][plain[0]["event"] == entry]
        assert [track["hit_index"].tolist() for track in event.tracks] == own.tolist()
    typical = read_chosen_events(raw, results, None)
    assert len({event.name for event in typical}) == 4


def test_without_entries_namesakes_are_paired_in_order_or_refused():
    fits = StoredResults(
        {"event": np.array([7, 7, 7, 3, 9]), "track": np.array([0, 1, 0, 0, 0])}, {}
    )
    assert entries_of(fits, {"event": np.array([7, 5, 7, 3])}).tolist() == [0, 0, 2, 3, -1]
    with pytest.raises(fastkf.InputError, match="holds event 7 3 time"):
        entries_of(fits, {"event": np.array([7, 7, 7, 3])})


@pytest.mark.parametrize("depth", [1, 2])
def test_an_entry_is_one_event_however_its_hits_are_nested(columns, plain, depth, tmp_path):
    nested = {name: columns[name] for name in (*HITS, "true_source")}
    for _ in range(depth):
        nested = {n: ak.concatenate([c[:, None, :3], c[:, None, 3:]], 1) for n, c in nested.items()}
    raw = write_rntuple(tmp_path / "raw.root", columns | nested)
    results = fitted(raw, copy="true_source")
    assert_same_tracks({name: results.columns[name] for name in plain[0]}, plain[0])
    own = columns["true_source"][plain[0]["event"]][plain[0]["hit_index"]]
    assert results.columns["true_source"].tolist() == own.tolist()
    assert finding(raw, results) == plain[1]


def test_inner_lists_of_unlike_lengths_are_refused(columns, tmp_path):
    cuts = dict.fromkeys(HITS, 1) | {"hit_t": 2}
    nested = {
        n: ak.concatenate([columns[n][:, None, :cut], columns[n][:, None, cut:]], 1)
        for n, cut in cuts.items()
    }
    with pytest.raises(fastkf.InputError, match=r"event 0 has 1 values of \w+ but 2 of hit_t"):
        fitted(write_rntuple(tmp_path / "raw.root", nested))


def test_the_display_reads_the_url_that_was_fitted(columns, plain, tmp_path):
    pytest.importorskip("aiohttp")
    write_ttree(tmp_path / "raw.root", columns, tree="raw")
    server, fits = WebServer(tmp_path), tmp_path / "fits.root"
    try:
        fastkf.fit_files(f"{server.url}/raw.root:raw", fits, FITTER)
        assert main(["display", str(fits), "-o", str(tmp_path), "--events", "1"]) == 0
    finally:
        server.stop()
    own = plain[0]["hit_index"][plain[0]["event"] == 1].tolist()
    assert json.loads((tmp_path / "events.json").read_text()) == {"event 1": own}


def test_the_truth_of_single_tracks_is_read_as_the_hits_were(tmp_path):
    tracks = sample(12, extra=[f"true_{name}" for name in STATE])
    tracks = {"Run": np.arange(12) // 4} | tracks | {"event": np.arange(12) % 4}
    table = write_csv(tmp_path / "hits.csv", as_rows(tracks))
    fastkf.fit_files(table, tmp_path / "fits.root")
    results = loading.read_fits(tmp_path / "fits.root")
    assert loading.read_truth(table, results)["true_x"].tolist() == tracks["true_x"].tolist()
    alone = {name: column for name, column in tracks.items() if not name.startswith("hit_")}
    truth = loading.read_truth(write_ttree(tmp_path / "alone.root", alone), results)
    assert truth["true_x"].tolist() == tracks["true_x"].tolist()
    other = write_ttree(tmp_path / "other.root", tracks | {"Run": tracks["Run"] + 1})
    with pytest.raises(fastkf.InputError, match="other run numbers"):
        loading.read_truth(other, results)
