"""Found tracks against the truth of Geant4, Fatras and the simulator, and against real data."""

import awkward as ak
import numpy as np
import pytest
import uproot
from events import hits_of, overlaid, owners, particles, raw_events
from tracks import DATA, PUBLIC, needs_public_data

import fastkf
from fastkf import Detector, Flag, Plane, Slab

TILED = fastkf.Fitter("ical-tiled", find=True)


def true_at_first_hit(events, tracks, rows):
    """q/p and the sign of pz of each particle, on the plane nearest its track's first hit."""
    truth = []
    columns = [events[f"true_path_{name}"].tolist() for name in ("track", "layer", "qop", "flight")]
    for (event, source), row in rows.items():
        number, layer, qop, flight = (np.array(column[event]) for column in columns)
        first = events.hit_layer[event, tracks["hit_index"][row, 0]]
        at = np.argmin(np.where(number == source, np.abs(layer - first), np.inf))
        truth.append((qop[at], flight[at]))
    return np.transpose(truth)


def test_muons_are_found_among_showers_noise_and_dead_bands():
    events = raw_events()
    tracks, wanted = TILED.fit(hits_of(events)), particles(events, 7)
    rows, others = owners(events, tracks, purity=0.5)
    rows = {key: rows[key] for key in wanted if key in rows}
    assert len(rows) > 0.98 * len(wanted) > 200
    assert others < 0.04 * len(wanted)
    qop, flight = true_at_first_hit(events, tracks, rows)
    found = tracks[list(rows.values())]
    pulls = (found["qop"] - qop) / np.sqrt(found["cov"][:, 14])
    right = (found["cos_theta"] * flight > 0) & (found["qop"] * qop > 0) & (np.abs(pulls) < 5)
    assert right.mean() > 0.96
    assert 0.8 < np.diff(np.quantile(pulls, [0.1587, 0.8413]))[0] / 2 < 1.2


def test_without_times_a_wrong_direction_is_flagged():
    events = ak.without_field(raw_events(), "hit_t")
    tracks = TILED.fit(hits_of(events))
    rows = owners(events, tracks)[0]
    found = tracks[list(rows.values())]
    right = found["cos_theta"] * true_at_first_hit(events, tracks, rows)[1] > 0
    unsure = found["flags"] & Flag.DIRECTION_UNSURE != 0
    assert right.mean() > 0.8
    assert (~unsure).sum() > 50
    assert right[~unsure].mean() > 0.97
    assert (found["flags"][unsure] & Flag.CHARGE_UNSURE).all()


@pytest.mark.parametrize(
    ("sample", "detector", "count", "options"),
    [
        ("minos_like", "minos-like", 3, {}),
        ("telescope_muons", DATA / "telescope.toml", 100, {}),
        ("telescope_protons", DATA / "telescope.toml", 20, {"particle": "proton"}),
        ("spectrometer", DATA / "spectrometer.toml", 3, {"direction": "up"}),
    ],
)
def test_overlaid_tracks_get_the_fit_of_their_own_hits(sample, detector, count, options):
    with uproot.open(DATA / f"{sample}.root") as file:
        singles = file["events"].arrays(filter_name="hit_*")
    singles = singles[ak.num(singles.hit_z) >= 7]
    events = overlaid(singles, count)
    tracks = fastkf.fit(hits_of(events), detector, find=True, **options)
    rows, others = owners(events, tracks)
    assert len(rows) > 0.95 * len(events) * count
    assert others < 0.04 * len(rows)
    alone = fastkf.fit(singles, detector, **options)[[e * count + source for e, source in rows]]
    found = tracks[list(rows.values())]
    assert np.mean(np.abs(found["qop"] - alone["qop"]) < np.sqrt(alone["cov"][:, 14])) > 0.93


def test_x_is_paired_with_y_by_the_times():
    """Two muons cross the same planes, so only their times tell the pairing from its mirror."""
    layers = np.tile(np.repeat(np.arange(10), 2), 2)
    views, muon = np.tile([0, 1], 20), np.repeat([0, 1], 20)
    for late_y in 10, 40:
        strips = np.where(muon == 0, np.where(views, 50 - late_y, 10), np.where(views, late_y, 40))
        hits = {"hit_layer": layers, "hit_view": views, "hit_strip": strips}
        hits["hit_t"] = 3.0 * muon - layers / 3
        tracks = fastkf.fit(hits, "mini-ical", offsets=[0, 40], find=True)
        assert sorted(map(sorted, tracks["hit_index"].tolist())) == [
            list(range(20)),
            list(range(20, 40)),
        ]


def test_x_is_paired_with_y_by_the_ends_among_many_muons():
    muons = {"p": (1, 10), "cos_theta": (0.5, 1), "charge": 0, "tracks": 30, "seed": 5}
    events = fastkf.simulate(6, "ical-tiled", raw="strips", **muons)
    (rows, others), wanted = owners(events, TILED.fit(hits_of(events))), particles(events, 7)
    assert len(set(rows) & set(wanted)) > 0.95 * len(wanted) > 150
    assert others < 0.05 * len(rows)


def test_modules_that_the_file_does_not_bound_are_learnt_from_a_crowded_event():
    """Four quadrants take turns along z, but the finder is told of whole planes."""
    corners = [(20, 20), (-20, 20), (-20, -20), (20, -20)]

    def stack(finite):
        for k in range(40):
            edges = {"centre": corners[k % 4], "size": (40, 40)} if finite else {}
            yield from (Plane(sigma=0.012, **edges), Slab("silicon", 0.1), Slab("vacuum", 6))

    source = {"p": (1, 10), "cos_theta": (0.99, 1), "vertex": ((-30, 30), (-30, 30), -10)}
    events = fastkf.simulate(2, Detector(list(stack(True))), raw="points", tracks=200, **source)
    tracks = fastkf.fit(hits_of(events), Detector(list(stack(False))), find=True, min_planes=3)
    (rows, others), wanted = owners(events, tracks), particles(events, 4)
    assert len(set(rows) & set(wanted)) > 0.97 * len(wanted) > 300
    assert others < 0.03 * len(rows)


@pytest.mark.parametrize("kink", [None, 0.4])
def test_a_last_hit_is_no_sign_of_a_stop_where_hits_carry_the_track_on(kink):
    """A stiff muon ends within ICAL. Two more points lie too far off its line to be followed."""
    layers = np.arange(30 if kink is None else 32)
    x = np.where(layers < 30, 0.0, 96 * (kink or 0) * (layers - 29) * (-1.0) ** layers)
    hits = {"hit_x": 5000 + x, "hit_y": 0 * x + 7900, "hit_layer": layers}
    fitter = fastkf.Fitter(find=True, direction="up")
    readout, _ = fitter._readout(tuple(hits))
    found = fitter._finder.find(readout.measure(hits, np.array([0, len(x)]), fitter.detector), 1)
    assert found.tracks["hits"].tolist() == [30]
    assert found.cut_short.tolist() == [kink is not None]


def test_both_legs_of_a_curl_make_one_track():
    source = {"p": (2, 4), "cos_theta": (0.3, 0.5), "phi": 0, "vertex": (-3000, 0, 0), "charge": 0}
    muons = fastkf.simulate(3000, **source)
    muons = muons[muons.nhit > 0]
    top = ak.max(muons.hit_layer, axis=1)
    muons = muons[(top - muons.hit_layer[:, 0] >= 5) & (top - muons.hit_layer[:, -1] >= 5)]
    assert len(muons) > 15
    tracks = fastkf.fit(hits_of(muons), find=True, min_planes=3)
    first = tracks[tracks["track"] == 0]
    assert np.mean((first["flags"] & Flag.CURLED_BACK != 0) & (first["cos_theta"] > 0)) > 0.5


def test_noise_alone_gives_no_tracks():
    random, size = np.random.default_rng(2), 200 * 40
    hits = {"hit_layer": random.integers(0, 150, size), "hit_view": random.integers(0, 2, size)}
    hits["hit_strip"] = random.integers(-100, 100, size)
    tracks = TILED.fit(hits, np.arange(0, size + 1, 200))
    assert tracks.size == 0
    assert ak.num(tracks.to_awkward()).tolist() == [0] * 40


@needs_public_data
def test_the_velo():
    with uproot.open(PUBLIC / "velo" / "raw_events.root") as file:
        events = file["events"].arrays(entry_stop=3)
    events["true_source"] = ak.where(events.hit_true_track < 0, -2, events.hit_true_track)
    hits = events[["hit_x", "hit_y", "hit_z"]]
    tracks = fastkf.fit(hits, PUBLIC / "velo" / "velo.toml", find=True, min_planes=3)
    (rows, others), wanted = owners(events, tracks), particles(events, 4)
    assert len(set(rows) & set(wanted)) > 0.9 * len(wanted)
    assert others < 0.06 * tracks.size


@needs_public_data
def test_opera():
    with uproot.open(PUBLIC / "opera" / "raw_2010_11.root") as file:
        events = file["events"].arrays()
    events = events[events.through_magnet == 1]
    tracks = fastkf.fit(events, PUBLIC / "opera" / "opera.toml", find=True).to_awkward()
    muons = ak.firsts(tracks[tracks.status == 0])
    ratio = ak.to_numpy(ak.fill_none(muons.charge * muons.p, 0) / events.opera_mu_p)
    assert np.mean(ratio > 0) > 0.97
    assert np.mean((ratio > 0.5) & (ratio < 2)) > 0.91


@pytest.mark.parametrize("smooth", [False, True])
def test_a_poor_track_loses_the_shower_hits_that_it_began_on(monkeypatch, smooth):
    hits, fitter = hits_of(raw_events()), fastkf.Fitter("ical-tiled", find=True, smooth=smooth)
    mended = fitter.fit(hits)
    monkeypatch.setattr("fastkf._api.mending._is_poor", lambda fit: np.zeros(mended.size, bool))
    found = fitter.fit(hits)
    lost = ak.to_numpy(ak.num(found["hit_index"]) - ak.num(mended["hit_index"]))
    assert lost.any()
    assert not np.any(mended["flags"][lost > 0] & Flag.POOR_FIT)
    assert np.all(mended["nhit"][lost > 0] < found["nhit"][lost > 0])
    np.testing.assert_array_equal(mended["qop"][lost == 0], found["qop"][lost == 0])
