"""The muon's start and the hadrons in ICAL, against Geant4's showers and on made-up events."""

import functools

import awkward as ak
import numpy as np
import pytest
from events import hits_of
from tracks import core_width, geant4

import fastkf
from fastkf import InputError, VertexStatus
from fastkf._detector.material.material import MATERIALS
from fastkf._io.detector_files.writer import write_detector
from fastkf._vertex.calorimeter import interaction_length

FITTER = fastkf.Fitter("ical-tiled", find=True, range=True, vertex=True)
MIDDLE = {"p": 5, "cos_theta": 1, "seed": 1}  # with a vertex in the middle of a chamber


@functools.cache
def neutrinos():
    truth = geant4("neutrino_events")
    return truth, FITTER.fit(hits_of(truth))


def simulated(count, **gun):
    return fastkf.simulate(count, "ical-tiled", raw="strips", **gun)


def test_interaction_lengths_are_the_particle_data_groups():
    for name, length in ("iron", 167.7), ("lead", 175.9), ("aluminium", 397.0):
        assert interaction_length(MATERIALS[name]) == pytest.approx(length, rel=0.05)


def test_neutrino_events_give_their_vertex_muon_and_hadrons():
    truth, tracks = neutrinos()
    events, true = tracks.events, {n: truth[n].to_numpy() for n in truth.fields if "true" in n}
    has_muon, selected = true["true_charge"] != 0, events["muon"] >= 0
    assert selected[has_muon].mean() > 0.91
    assert selected[~has_muon].mean() < 0.1
    both = has_muon & selected & np.isfinite(events["vertex_z"])
    assert both.sum() > 0.98 * np.sum(has_muon & selected)
    events, true = ({name: each[both] for name, each in t.items()} for t in (events, true))
    assert core_width(events["vertex_z"] - true["true_vz"]) < 27
    assert core_width(events["vertex_x"] - true["true_vx"]) < 27
    p = np.linalg.norm([true[f"true_p{axis}"] for axis in "xyz"], axis=0)
    assert abs(np.median(events["muon_p"] / p) - 1) < 0.015
    assert np.mean(events["muon_charge"] == true["true_charge"]) > 0.97
    phi = np.angle(np.exp(1j * events["muon_phi"]) / (true["true_px"] + 1j * true["true_py"]))
    for name, off in (
        ("p", events["muon_p"] - p),
        ("cos_theta", events["muon_cos_theta"] - true["true_pz"] / p),
        ("phi", phi),
    ):
        assert 0.8 < core_width(off / events[f"muon_{name}_error"]) < 1.35, name
    ratio = (events["hadron_energy"] / true["true_had_energy"])[true["true_had_energy"] > 2]
    assert abs(np.median(ratio) - 1) < 0.15
    assert core_width(ratio) < 0.55


def test_an_event_depends_on_no_other_and_not_on_the_threads(monkeypatch):
    truth, tracks = neutrinos()
    monkeypatch.setattr("fastkf._vertex.events.SLICE_EVENTS", 7)
    fitter = fastkf.Fitter("ical-tiled", find=True, range=True, vertex=True, threads=2)
    for name, values in fitter.fit(hits_of(truth)[::-3]).events.items():
        if name != "event":
            np.testing.assert_array_equal(values, tracks.events[name][::-3], err_msg=name)


def test_a_lone_muon_starts_in_its_plate_with_true_errors():
    truth = simulated(300, p=(2, 10), cos_theta=(0.5, 1), direction="both", efficiency=0.95)
    events = FITTER.fit(truth).events
    found = events["vertex_status"] == VertexStatus.TRACK_START
    assert found.mean() > 0.93
    off = np.array([events[f"vertex_{a}"] - truth[f"true_v{a}"][:, 0] for a in "xyz"]).T[found]
    assert np.mean(abs(off[:, 2]) < 48) > 0.8
    cov = events["vertex_cov"][found][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(-1, 3, 3)
    chi2 = np.einsum("ni,nij,nj->n", off, np.linalg.inv(cov), off)
    assert 1.6 < np.median(chi2) < 3.0  # 2.37 for a Gaussian
    assert np.median(events["hadron_hits"][found]) == 0


def test_two_muons_from_one_point_make_one_vertex_and_no_hadrons():
    truth = simulated(60, p=(3, 10), cos_theta=(0.6, 1), tracks=2, spread=0)
    events = FITTER.fit(truth).events
    fitted = events["vertex_status"] == VertexStatus.FITTED
    assert fitted.mean() > 0.7
    pull = (events["vertex_z"] - truth.true_vz[:, 0]) / np.sqrt(events["vertex_cov"][:, 5])
    assert 0.6 < core_width(np.asarray(pull)[fitted]) < 1.4
    assert np.mean(events["hadron_hits"][fitted] == 0) > 0.6


@pytest.mark.parametrize(
    "gun",
    [
        {"vertex": (1000, 1000, 7300), "cos_theta": -1},
        {"vertex": (1000, -8100, 0), "cos_theta": 0.5, "phi": np.pi / 2},
    ],
    ids=["top", "side"],
)
def test_a_muon_from_outside_has_no_vertex_and_is_given_at_its_first_hit(gun):
    tracks = FITTER.fit(simulated(10, p=5, **gun))
    assert (tracks.events["vertex_status"] == VertexStatus.FROM_OUTSIDE).all()
    assert np.isnan(tracks.events["vertex_z"]).all()
    np.testing.assert_allclose(tracks.events["muon_p"], tracks["p"][tracks["track"] == 0])


def with_strips(x, delay):
    """A muon along z from (x, 1000, 0), and eight strips beside it on its second plane."""
    muon = simulated(1, vertex=(x, 1000, 0), **MIDDLE)[0]
    strips = np.array([3, 5, 7, 9]) + np.array([[x], [1000]]) // 19.6
    more = {"hit_layer": [76] * 8, "hit_view": [0] * 4 + [1] * 4, "hit_strip": strips.ravel()}
    more["hit_t"] = [delay] * 8
    hits = {name: [np.append(muon[name], values)] for name, values in more.items()}
    return FITTER.fit(hits).events["hadron_hits"].item()


def test_hadrons_hits_count_if_in_time_and_for_more_beside_a_dead_band():
    assert with_strips(1000, delay=1) == pytest.approx(8, rel=0.02)
    assert with_strips(1000, delay=100) == with_strips(1000, delay=-30) == 0
    assert 10 < with_strips(130, delay=1) < 14


def test_the_energy_follows_the_detectors_table_and_is_nan_without_one(tmp_path):
    truth, tracks = neutrinos()
    hits, counted = hits_of(truth)[:40], tracks.events["hadron_hits"][:40]
    options = {"find": True, "range": True, "vertex": True}
    table = FITTER.detector.replace(hadron_calibration=[[0, 0], [10, 1], [20, 3]])
    write_detector(table, tmp_path / "own.toml")
    expected = np.select(
        [counted < 10, counted < 20], [counted / 10, counted / 5 - 1], 0.15 * counted
    )
    energy = fastkf.fit(hits, tmp_path / "own.toml", **options).events["hadron_energy"]
    np.testing.assert_allclose(energy, expected)
    events = fastkf.fit(hits, table.replace(hadron_calibration=None), **options).events
    assert np.isnan(events["hadron_energy"]).all()
    np.testing.assert_array_equal(events["hadron_hits"], counted)


@pytest.mark.parametrize("table", [[], 3, [[1, 2, 3]], [[2, 1], [1, 2]], [[1, 1], [2, 1]], "ab"])
def test_a_table_that_does_not_rise_is_refused(table):
    with pytest.raises(InputError, match="hadron_calibration"):
        FITTER.detector.replace(hadron_calibration=table)


def test_only_a_fit_with_the_vertex_records_the_calibration():
    plain = FITTER.detector.replace(hadron_calibration=None)
    assert fastkf.Fitter("ical-tiled").settings() == fastkf.Fitter(plain).settings()
    assert FITTER.settings() != fastkf.Fitter(plain, find=True, range=True, vertex=True).settings()


def test_muon_range_decides_which_events_have_a_muon():
    truth, tracks = neutrinos()
    strict = fastkf.fit(
        hits_of(truth), "ical-tiled", find=True, range=True, vertex=True, muon_range=2
    )
    assert ((strict.events["muon"] >= 0) == (tracks.events["muon_p_range"] >= 2)).all()
    assert 0 < np.sum(strict.events["muon"] >= 0) < np.sum(tracks.events["muon"] >= 0)
    with pytest.raises(InputError, match="add --vertex"):
        fastkf.Fitter(muon_range=1)


def test_events_without_hits_or_with_a_bad_one_have_their_rows():
    hits = {"hit_layer": [[], [500]], "hit_view": [[], [0]], "hit_strip": [[], [1]]}
    events = FITTER.fit(hits, check=False).events
    assert events["vertex_status"].tolist() == [VertexStatus.NO_TRACK, VertexStatus.NO_FIT]
    assert events["muon"].tolist() == [-1, -1]
    nothing = FITTER.fit({name: ak.Array(lists)[:0] for name, lists in hits.items()}).events
    assert {name: (c.dtype, len(c)) for name, c in nothing.items()} == {
        name: (c.dtype, 0) for name, c in events.items()
    }
