"""The events' table on its way through files, resuming, the report and the display."""

import json
import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from events import hits_of
from hit_files import as_rows, write_csv, write_ttree
from tracks import DATA, geant4

import fastkf
from fastkf import InputError
from fastkf._cli import main
from fastkf._report import events as pictures
from fastkf._report.loading import read_fits

NEUTRINOS = DATA / "neutrino_events.root"
FITTER = fastkf.Fitter("ical-tiled", find=True, vertex=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_events(events, expected):
    for name, values in expected.items():
        np.testing.assert_array_equal(events[name], values, err_msg=name)


@pytest.mark.parametrize("output", ["out.root", "out.parquet"])
def test_a_file_has_a_row_for_each_event_whatever_the_chunks(output):
    fastkf.fit_files(NEUTRINOS, output, FITTER, chunk_mb=0.2)
    expected = FITTER.fit(
        geant4("neutrino_events")[["event", *hits_of(geant4("neutrino_events")).fields]]
    )
    stored = fastkf.read_tracks(output, "vertex_weight")
    assert 0 in expected.events["ntrack"]
    assert_same_events(stored.events, expected.events)
    np.testing.assert_array_equal(stored["vertex_weight"], expected["vertex_weight"])
    if output == "out.root":
        with uproot.open(output) as file:
            assert file["events"].typenames()["vertex_cov"] == "double[6]"
    else:
        assert sorted(map(str, Path().iterdir())) == ["out.events.parquet", "out.parquet"]


def test_a_parquet_output_is_finished_only_with_its_own_events(caplog):
    def job(fitter=FITTER, **options):
        return fastkf.fit_files(NEUTRINOS, "out/", fitter, format="parquet", **options).files[0]

    tracks, events = job().output, Path("out/neutrino_events.events.parquet")
    assert job(resume=True).skipped
    shutil.move(events, "first.parquet")
    job(fastkf.Fitter("ical-tiled", find=True, vertex=True, muon_range=2), overwrite=True)
    shutil.move("first.parquet", events)
    assert fastkf.read_tracks(tracks).events is None
    assert "is from another fit" in caplog.text
    job(overwrite=True)
    events.unlink()
    with pytest.raises(InputError, match=r"lacks its neutrino_events\.events\.parquet"):
        job(resume=True)
    assert not job(resume=True, overwrite=True).skipped
    tracks.unlink()  # as if the job had been killed between its two files
    assert not job(resume=True).skipped
    job(fastkf.Fitter("ical-tiled", find=True), overwrite=True)
    assert not events.exists()


def test_the_events_file_replaces_no_other():
    Path("out.events.parquet").write_text("mine")
    with pytest.raises(InputError, match=r"out\.events\.parquet exists"):
        fastkf.fit_files(NEUTRINOS, "out.parquet", FITTER)
    inputs = [shutil.copy(NEUTRINOS, name) for name in ("a.root", "a.events.root")]
    with pytest.raises(InputError, match="both tracks and events"):
        fastkf.fit_files(inputs, "out", FITTER, format="parquet")


@pytest.mark.parametrize("layout", ["entries", "rows"])
def test_given_tracks_make_events_that_no_chunk_cuts(layout):
    muons = fastkf.simulate(60, vertex=(1000, 1000, 0), cos_theta=(0.6, 1))
    columns = {name: muons[name] for name in ("hit_x", "hit_y", "hit_z")}
    columns["event"] = np.arange(60) // 3
    fitter = fastkf.Fitter(vertex=True)
    if layout == "rows":
        columns["track"] = 10 + np.arange(60) % 3
        write_csv(source := Path("in.csv"), as_rows(columns))
    else:
        write_ttree(source := Path("in.root"), columns, step=7)
    expected = fitter.fit(columns).events
    assert np.median(expected["vertex_ntrack"]) == 3
    assert set(expected["muon"]) <= set(columns.get("track", range(3)))
    fastkf.fit_files(source, "out.root", fitter, chunk_mb=0.01)
    stored = fastkf.read_tracks("out.root").events
    for name, values in expected.items():
        np.testing.assert_allclose(stored[name], values, rtol=1e-3, atol=0.1, err_msg=name)


def test_single_tracks_are_no_events(capsys):
    assert main(["fit", str(DATA / "paper_5gev.root"), "-o", "out.root", "--vertex"]) != 0
    assert "add --find" in capsys.readouterr().err
    assert not list(Path().iterdir())
    with pytest.raises(InputError, match="add --find"):
        fastkf.fit(geant4("paper_5gev")[:5], vertex=True)


def test_the_report_scores_the_vertices_and_the_pictures_show_them():
    fastkf.fit_files(NEUTRINOS, "out.root", FITTER)
    assert main(["report", "out.root", "--truth", str(NEUTRINOS), "-o", "report"]) == 0
    scores = json.loads(Path("report/report.json").read_text())["vertex"]["resolutions"]
    results = read_fits("out.root")
    off = ak.to_numpy(results.events["vertex_z"] - geant4("neutrino_events").true_vz)
    width = np.diff(np.nanquantile(off, [0.1587, 0.8413])).item() / 2
    assert scores["vertex z (mm)"]["width"] == pytest.approx(width, rel=1e-4)
    assert "hadrons of 2-5 GeV: E / true E - 1" in scores

    number = int(np.flatnonzero(results.events["muon"] >= 0)[-1])
    (event,) = pictures.read_chosen_events(NEUTRINOS, results, [number])
    axes = pictures.event_figure(event, FITTER.detector).axes[0]
    (star,) = (line for line in axes.lines if line.get_marker() == "*")
    expected = [results.events[name][number] for name in ("vertex_z", "vertex_x")]
    np.testing.assert_allclose(star.get_xydata()[0], expected)
