"""The Monte Carlo in detectors that are more than a plain stack, and with other particles."""

import math

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from tracks import DATA

from fastkf import Detector, Particle, Plane, Slab, UniformField, load_detector, simulate
from fastkf._detector.material.material import MATERIALS

EVERYWHERE = -math.inf, math.inf
LORENTZ = 0.299792458e-3
HELIUM = Particle("helium", 3.7274, charge=2)
ALONG_Z = {"vertex": (0, 0, -1), "cos_theta": 1}


def flat(column):
    return ak.to_numpy(ak.flatten(column))


def core_width(values):
    return np.diff(np.quantile(np.asarray(values), [0.15865, 0.84135]))[0] / 2


def pixel(z, **options):
    return Plane(sigma=1e-6, z=z, **options)


def behind(material, thickness, n=50_000, **options):
    detector = Detector([pixel(0), Slab(material, thickness), Plane(sigma=1)])
    return simulate(n, detector, **ALONG_Z | options)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.tuples(*[st.floats(-40, 40)] * 3),
    st.tuples(*[st.floats(-3, 3)] * 6),
    st.sampled_from([1, 2]),
)
def test_a_helix_meets_a_turned_and_aligned_sensor_where_it_truly_is(angles, move, charge):
    centre = np.array([10.0, -20, 500])
    plane = pixel(centre[2], centre=centre[:2], tilt=angles[:2], rotation=angles[2], size=500)
    detector = Detector(
        [pixel(0), plane], field=UniformField(0, 1, 0), field_range=EVERYWHERE
    ).aligned({1: move})
    options = {"p": 2, "charge": 1, "particle": Particle("ion", 3.7, charge), "hit_truth": True}
    (event,) = simulate(1, detector, vertex=(5, 7, -100), cos_theta=1, **options)
    nominal = Rotation.from_euler("xyz", angles, degrees=True)
    true = Rotation.from_euler("xyz", move[3:], degrees=True) * nominal
    radius = 2 / (charge * LORENTZ)

    def circle(turn):
        return np.array([5 - radius * (1 - np.cos(turn)), 7, radius * np.sin(turn) - 100])

    def on_sensor(turn):
        return true.inv().apply(circle(turn) - centre - move[:3])

    turn = brentq(lambda turn: on_sensor(turn)[2], 0, 0.4)
    found = [event[f"true_last_{name}"] for name in ("x", "y", "z", "tx", "qop")]
    np.testing.assert_allclose(found[:3], circle(turn), atol=2e-3)
    np.testing.assert_allclose(found[3:], [-np.tan(turn), charge / 2], atol=1e-5)
    hit = [event[f"hit_{axis}"][1] for axis in "xyz"]
    np.testing.assert_allclose(hit, nominal.apply(on_sensor(turn)) + centre, atol=2e-3)


def test_strips_count_along_a_tilted_sensor_from_its_centre():
    plane = Plane(0, pitch=2, z=100, centre=(30.3, 0), tilt=(0, 60))
    detector = Detector([plane, Plane(0, pitch=2, z=500)])
    events = simulate(500, detector, cos_theta=1, vertex=((0, 60), 0, None), hit_truth=True)
    u, z, x = (np.asarray(events[name][:, 0]) for name in ("hit_u", "hit_z", "hit_true_x"))
    np.testing.assert_allclose(u, 30.3 + np.floor(x - 30.3) + 0.5, atol=1e-4)
    np.testing.assert_allclose(z, 100 - (u - 30.3) * math.sqrt(3), atol=1e-4)


def test_modules_at_one_z_take_their_own_tracks_and_a_gap_none():
    modules = [pixel(50, size=(40, 100), centre=(x, 0)) for x in (25, -25)]
    detector = Detector([pixel(0), *modules, pixel(99)])
    for flight in 1, -1:
        events = simulate(1000, detector, cos_theta=flight, vertex=((-60, 60), 0, None))
        x = np.asarray(events.true_vx)
        middle = [[1 if a > 0 else 2] if 5 < abs(a) < 45 else [] for a in x]
        assert events.hit_layer.tolist() == [[0, *layer, 3][::flight] for layer in middle]


def test_tiles_take_hits_away_and_change_nothing_else():
    plain, tiled = (simulate(300, name, hit_truth=True) for name in ("ical", "ical-tiled"))
    live = (abs(plain.hit_true_x % 2000 - 1000) < 920) & (abs(plain.hit_true_y % 2000 - 1000) < 920)
    assert 0.8 < ak.mean(live) < 0.9
    for name in "hit_layer", "hit_x", "hit_t":
        assert tiled[name].tolist() == plain[name][live].tolist()
    seen = tiled[tiled.nhit > 0]
    assert ak.all(seen.true_x == seen.hit_true_x[:, 0])
    assert ak.all(seen.true_last_qop == seen.hit_true_qop[:, -1])


def test_a_finite_slab_acts_on_the_path_within_it():
    """Tracks at 45 degrees leave by the side, and lose and bend as in a slab of that depth."""
    options = {"p": 20, "cos_theta": 0.5**0.5, "phi": 0, "vertex": (0, 0, 0)}

    def last(slab, **changes):
        detector = Detector([slab, pixel(400), pixel(500)], field=UniformField(1.5, 0, 0))
        return simulate(20_000, detector, **options | changes)

    block = Slab("iron", 300, magnetised=True, size=(200, math.inf))
    cut, short = last(block), last(Slab("iron", 100, magnetised=True), seed=1)
    for name, rel in ("true_ty", 0.04), ("true_qop", 1e-4):
        assert np.median(cut[name]) == pytest.approx(np.median(short[name]), rel=rel)
    assert core_width(cut.true_tx) == pytest.approx(core_width(short.true_tx), rel=0.03)
    beside = last(block, vertex=(101, 0, 0))
    np.testing.assert_allclose(beside.true_qop, -1 / 20, rtol=1e-9)
    np.testing.assert_allclose(beside.true_ty, 0, atol=1e-9)


def test_surroundings_and_sensors_act_as_the_slabs_that_they_stand_for():
    sensor = {"material": "silicon", "thickness": 0.3}
    short = Detector([pixel(1000, size=500, **sensor), pixel(2000)], surrounding="air")
    half = Slab("silicon", 0.15)
    stack = [Slab("air", 1000.85), half, Plane(sigma=1), half, Slab("air", 999.85), Plane(sigma=1)]
    a = simulate(50_000, short, p=1, **ALONG_Z)
    b = simulate(50_000, Detector(stack, z_start=-1), p=1, seed=1, **ALONG_Z)
    for name in "true_x", "true_tx", "true_last_y", "true_last_ty":
        assert core_width(a[name]) == pytest.approx(core_width(b[name]), rel=0.03)
    lost = [np.median(1 + 1 / np.asarray(events.true_last_qop)) for events in (a, b)]
    assert lost[0] == pytest.approx(lost[1], rel=0.02)


def test_the_field_acts_within_its_range_alone():
    detector = Detector([pixel(0), pixel(900)], field=UniformField(0, 1, 0), field_range=(-50, 300))
    (event,) = simulate(1, detector, p=1, cos_theta=1, vertex=(0, 0, -200))
    sines = LORENTZ * np.array([50, 350])
    np.testing.assert_allclose([event.true_tx, event.true_last_tx], np.tan(np.arcsin(sines)), 1e-4)


def test_the_spectrometer_agrees_with_geant4_track_by_track():
    with uproot.open(DATA / "spectrometer.root") as file:
        theirs = file["events"].arrays()
    detector, ranks = load_detector(DATA / "spectrometer.toml"), []
    for muon in theirs[theirs.nhit == 12][:100]:
        p = math.hypot(muon.true_px, muon.true_py, muon.true_pz)
        ours = simulate(
            60,
            detector,
            p=p,
            cos_theta=muon.true_pz / p,
            phi=math.atan2(muon.true_py, muon.true_px),
            charge=muon.true_charge,
            vertex=(muon.true_vx, muon.true_vy, muon.true_vz),
            seed=muon.event,
            threads=1,
        )
        ours = ours[ours.hit_layer[:, -1] == 11]
        last = ours.hit_u[ours.hit_layer == 9][:, 0]
        tilted = ours.hit_z[ours.hit_layer == 2][:, 0]
        pairs = (
            (last, muon.hit_u[9]),
            (tilted, muon.hit_z[2]),
            (ours.true_last_qop, muon.true_last_qop),
        )
        ranks.append([np.mean(np.asarray(values) < value) for values, value in pairs])
    assert (stats.kstest(ranks, "uniform", axis=0).pvalue > 1e-3).all()


@pytest.mark.parametrize("lengths", [0.01, 0.3])
def test_an_electron_keeps_bethe_and_heitler_s_share_of_its_energy(lengths):
    thickness = lengths * MATERIALS["lead"].radiation_length
    events = behind("lead", thickness, particle="electron", p=1000)
    kept = np.asarray(events.true_last_qop / events.true_qop) ** -1
    assert kept.mean() == pytest.approx(math.exp(-lengths), abs=4 * kept.std() / len(kept) ** 0.5)
    for share in 0.1, 0.5, 0.9, 0.999:
        expected = stats.gamma(lengths / math.log(2)).sf(-math.log(share))
        assert stats.binomtest(int((kept < share).sum()), len(kept), expected).pvalue > 1e-3


def test_an_electron_s_usual_loss_in_silicon_is_landau_s():
    events = behind("silicon", 0.3, particle="electron", p=0.1)
    lost = 1e6 * (0.1 + 1 / np.asarray(events.true_last_qop))
    counts, edges = np.histogram(lost, np.arange(50, 150, 4.0))
    assert edges[counts.argmax()] + 2 == pytest.approx(84, abs=6)  # keV, on the Fermi plateau


def test_helium_loses_four_times_what_a_proton_of_its_speed_does_and_scatters_half_as_much():
    ratio = HELIUM.mass / 0.93827209
    ion = behind("aluminium", 5, particle=HELIUM, p=2 * ratio, charge=1)
    proton = behind("aluminium", 5, particle="proton", p=2, charge=1, seed=1)
    assert set(ion.true_charge.tolist()) == {2}

    def lost(events, mass):
        momenta = (events.true_charge / events[f"true_{end}qop"] for end in ("", "last_"))
        return -np.diff([np.hypot(p, mass) for p in momenta], axis=0).mean()

    assert lost(ion, HELIUM.mass) / lost(proton, 0.93827209) == pytest.approx(4, rel=0.02)
    widths = core_width(ion.true_last_tx) / core_width(proton.true_last_tx)
    assert widths == pytest.approx(2 / ratio * (1 + 0.038 * math.log(4)), rel=0.04)


def test_a_default_beam_passes_through_the_narrowest_plane():
    events = simulate(300, DATA / "spectrometer.toml", cos_theta=1)
    assert 80 < ak.max(abs(events.true_vx)) <= 90
    assert ak.all(events.hit_layer[:, 0] == 0)
