"""The fit against Geant4. The limits allow for the statistics of these small samples."""

import awkward as ak
import numpy as np
import pytest
from tracks import (
    changed,
    core_width,
    distance,
    errors,
    geant4,
    has,
    hit_count,
    ical_with,
    per_hit,
    pulls,
    states,
    with_hits,
)

import fastkf
from fastkf import FieldMap, Fitter, Flag, Status


def momentum_ratio(tracks, events):
    """Signed: negative for the wrong charge."""
    return (events.true_qop.to_numpy() / tracks["qop"])[tracks["status"] == 0]


def assert_honest(tracks, events, fitted=0.99, charge=0.97):
    pull, count = pulls(tracks, events), len(events)
    assert np.mean(tracks["status"] == 0) >= fitted
    assert np.mean(momentum_ratio(tracks, events) > 0) >= charge
    assert np.abs(np.median(pull, axis=0)).max() < 0.1 + 3 / np.sqrt(count)
    assert np.abs(core_width(pull) - 1).max() < 0.1 + 2 / np.sqrt(count)
    assert np.nanmedian(tracks["chi2"] / tracks["ndf"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("sample", "detector"),
    [("paper_5gev", "ical"), ("mixed", "ical"), ("minos_like", "minos-like")],
)
def test_errors_are_honest(sample, detector):
    assert_honest(fastkf.fit(geant4(sample), detector), geant4(sample))


def test_5_gev_muons_are_measured_to_nine_percent():
    events = geant4("paper_5gev")
    tracks = fastkf.fit(events)
    ratio = momentum_ratio(tracks, events)
    assert np.median(ratio) == pytest.approx(1, abs=0.015)
    assert core_width(ratio) < 0.09
    np.testing.assert_array_equal(tracks["z"], events.true_z)


def test_the_derived_columns_follow_the_flight_up_and_down():
    events = geant4("mixed")
    tracks = fastkf.fit(events)
    p = np.sqrt(events.true_px**2 + events.true_py**2 + events.true_pz**2)
    for side in events.true_pz.to_numpy() > 0, events.true_pz.to_numpy() < 0:
        assert np.mean((tracks["charge"] == events.true_charge)[side]) > 0.95
        assert np.nanmedian(np.abs(tracks["cos_theta"] - events.true_pz / p)[side]) < 0.03
        assert (
            np.nanmedian(np.cos(tracks["phi"] - np.arctan2(events.true_py, events.true_px))[side])
            > 0.99
        )
    np.testing.assert_allclose(tracks["p"], 1 / np.abs(tracks["qop"]))


def test_a_mirrored_track_gives_the_mirrored_fit():
    events, field = geant4("mixed"), fastkf.load_detector("ical").field
    mirror = FieldMap(-field.values, field.origin, field.spacing)
    tracks = fastkf.fit(events)
    mirrored = fastkf.fit(changed(events, hit_z=-events.hit_z), field_map=mirror)
    np.testing.assert_allclose(
        states(mirrored) * [1, 1, -1, -1, 1], states(tracks), rtol=1e-6, atol=1e-9
    )
    np.testing.assert_allclose(errors(mirrored), errors(tracks), rtol=1e-6)


def test_stops_are_recognised_and_their_range_sharpens_the_fit():
    events = geant4("paper_5gev")
    plain, ranged = fastkf.fit(events), fastkf.fit(events, range=True)
    stopped, flagged = events.true_stopped.to_numpy(), has(ranged, Flag.STOPPED)
    assert flagged[stopped].mean() > 0.9
    assert flagged[~stopped].mean() < 0.02
    np.testing.assert_array_equal(has(ranged, Flag.RANGE_USED), flagged)
    assert_honest(ranged, events)
    assert core_width(momentum_ratio(ranged, events)[stopped]) < 0.06
    assert (errors(ranged)[:, 4] < errors(plain)[:, 4])[flagged].all()
    by_range = (plain["p_range"] * np.abs(events.true_qop)).to_numpy()
    assert np.median(by_range[flagged]) == pytest.approx(1, abs=0.015)
    assert np.median(by_range[~flagged]) < 0.9


@pytest.mark.parametrize("truncated", [False, True])
def test_a_track_cut_short_is_not_taken_to_stop(truncated):
    events = geant4("paper_5gev")
    events = with_hits(events, ak.local_index(events.hit_z) < 25)
    tracks = fastkf.fit(events, truncated=truncated)
    assert has(tracks, Flag.STOPPED).mean() <= (0 if truncated else 0.08)
    assert_honest(tracks, events)


def test_missing_layers_keep_the_errors_honest():
    events = geant4("paper_5gev")
    kept = per_hit(events, np.random.default_rng(0).random(hit_count(events)) > 0.25)
    events = with_hits(events, kept | (ak.local_index(kept) == 0))
    tracks = fastkf.fit(events)
    assert_honest(tracks, events)
    np.testing.assert_array_equal(tracks["ndf"], 2 * tracks["nhit"] - 5)


def test_a_muon_that_curls_back_is_fitted_up_to_its_turn():
    events = geant4("mixed")
    same = events.hit_layer[:, 1:] == events.hit_layer[:, :-1]
    events, turn = events[ak.any(same, axis=1)], ak.argmax(same[ak.any(same, axis=1)], axis=1)
    tracks = fastkf.fit(events)
    whole = has(tracks, Flag.CURLED_BACK) & ~has(tracks, Flag.SHORTENED | Flag.HITS_IGNORED)
    assert whole.mean() > 0.7
    np.testing.assert_array_equal(tracks["nhit"][whole], turn[whole] + 1)
    assert np.median(np.abs(pulls(tracks, events))) < 1


def test_tracks_across_the_coil_slots_are_as_honest():
    start = {"vertex": ((3500, 4000), (-3000, 3000), None), "cos_theta": 0.8, "phi": (-0.5, 0.5)}
    detector = ical_with(5.66)
    events = fastkf.simulate(1000, detector, p=4, charge=0, **start)
    assert_honest(fastkf.fit(events, detector), events)


@pytest.mark.parametrize(("p", "cos_theta"), [((0.15, 0.4), (0.3, 1)), (0.3, 0.15), ((1, 9), 0.15)])
@pytest.mark.parametrize("options", [{}, {"precision": "single"}, {"robust": True, "range": True}])
def test_the_slowest_and_flattest_muons_get_a_fit_or_a_status(p, cos_theta, options):
    tracks = fastkf.fit(fastkf.simulate(2000, p=p, cos_theta=cos_theta, charge=0), **options)
    fitted = tracks["status"] == Status.OK
    assert set(tracks["status"]) <= set(Status)
    for name, column in tracks.items():
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            assert np.isfinite(column[fitted]).all(), name
            assert np.isnan(column[~fitted]).all(), name
    assert (errors(tracks)[fitted] > 0).all()


def test_pulls_at_a_vertex_inside_a_plate_are_unit():
    events, fitter = geant4("paper_5gev"), Fitter()
    there = fitter.extrapolate(fitter.fit(events), events.true_vz)
    slopes = events.true_px / events.true_pz, events.true_py / events.true_pz
    truth = np.stack([events.true_vx, events.true_vy, *slopes, events.true_charge / 5], axis=1)
    pull = (states(there) - np.asarray(truth)) / errors(there)
    np.testing.assert_allclose(core_width(pull[there["reached"]]), 1, atol=0.15)


def test_the_material_before_the_first_hit_counts():
    """With fine hits, nearly all of the error at the vertex comes from it."""
    fine = ical_with(0.01)
    events, fitter = fastkf.simulate(1000, fine, vertex=(0, 0, 0.0), seed=4), Fitter(fine)
    tracks = fitter.fit(events)
    there = fitter.extrapolate(tracks, 0.0)
    assert np.nanmedian(errors(there)[:, 0]) > 10 * np.nanmedian(errors(tracks)[:, 0])
    np.testing.assert_allclose(
        core_width((states(there) / errors(there))[there["reached"], :2]), 1, atol=0.12
    )


def test_eig_and_series_give_the_same_fit():
    events = geant4("paper_5gev")
    assert distance(fastkf.fit(events, noise="eig"), fastkf.fit(events)).max() < 1e-3


@pytest.mark.parametrize("noise", ["mankel", "paper"])
def test_mankels_matrix_changes_the_fit_only_a_little(noise):
    events = geant4("paper_5gev")
    assert 1e-4 < np.nanmedian(distance(fastkf.fit(events, noise=noise), fastkf.fit(events))) < 0.05


def test_without_noise_the_errors_are_far_too_small():
    events = geant4("paper_5gev")
    assert core_width(pulls(fastkf.fit(events, noise="none"), events)).min() > 3


@pytest.mark.parametrize("sample", ["paper_5gev", "mixed"])
def test_single_precision_agrees_with_double(sample):
    single, double = (fastkf.fit(geant4(sample), precision=p) for p in ("single", "double"))
    apart = distance(single, double)[double["status"] == 0]
    assert np.mean(apart < 0.05) >= 0.99
    assert np.median(apart) > 1e-9


@pytest.mark.parametrize("particle", ["pion", "kaon", "proton"])
def test_the_right_mass_gives_honest_errors(particle):
    events = fastkf.simulate(1500, p=3, particle=particle, seed=5)
    assert_honest(fastkf.fit(events, particle=particle, range=True), events)


def test_the_wrong_mass_gives_the_wrong_range():
    events = fastkf.simulate(300, p=2, particle="proton", seed=5)
    proton, muon = (
        np.nanmedian(fastkf.fit(events, particle=p)["p_range"]) for p in ("proton", "muon")
    )
    assert proton == pytest.approx(1.95, abs=0.06)
    assert muon < 0.8 * proton
