import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import UniformField
from fastkf._detector.material.interactions import energy_loss
from fastkf._detector.material.material import MATERIALS
from fastkf._detector.particle import PARTICLES
from fastkf._detector.stack import Plane, Slab
from fastkf._errors import InputError
from fastkf._io.detector_files.reader import load_detector
from fastkf._simulate.random_arrays import Streams
from fastkf._simulate.sample import Simulation, simulate

DATA = Path(__file__).parents[1] / "data"
STATE = "x", "y", "tx", "ty", "qop"
MUON = PARTICLES["muon"].mass
PIXEL = Plane(sigma=0.01)
ALONG_Z = {"vertex": (0, 0, 0), "cos_theta": 1, "hit_truth": True}
STEP_CASES = [
    c for c in json.loads((DATA / "step_truth.json").read_text())["cases"] if "median" in c
]


def core_width(values):
    return np.diff(np.quantile(values, [0.15865, 0.84135], axis=-1), axis=0)[0] / 2


def flat(column):
    return ak.to_numpy(ak.flatten(column))


def states_at(events, plane):
    """The state of each track that gets to a plane, as it first crosses it."""
    events = events[ak.any(events.hit_layer == plane, axis=1)]
    return np.array([events[f"hit_true_{name}"][events.hit_layer == plane][:, 0] for name in STATE])


def behind(*slabs, n=100_000, field=(0, 0, 0), **options):
    detector = Detector([PIXEL, *slabs, PIXEL], field=UniformField(*field))
    return states_at(simulate(n, detector, **ALONG_Z | options), 1)


def lost(p, qop, mass=MUON):
    return np.hypot(p, mass) - np.hypot(1 / qop, mass)


def same(a, b):
    return a.fields == b.fields and ak.array_equal(a, b, equal_nan=True)


def geant4(name):
    with uproot.open(DATA / f"{name}.root") as file:
        return file["events"].arrays()


@pytest.mark.parametrize(
    "case", STEP_CASES, ids="{0[geometry]}-{0[plates]}-{0[p]}-{0[charge]}".format
)
def test_medians_and_core_widths_agree_with_geant4(case):
    stack = [PIXEL, Slab("iron", 56, True), PIXEL]
    if case["geometry"] == "plane_to_plane":
        stack = load_detector("ical").stack[6 : 7 + 12 * case["plates"]]
    x, y, tx, ty, qop = case["start"]
    events = simulate(
        50_000,
        Detector(stack, field=UniformField(0, 1.5, 0)),
        p=case["p"],
        charge=case["charge"],
        cos_theta=(1 + tx**2 + ty**2) ** -0.5,
        phi=np.arctan2(ty, tx),
        vertex=(x, y, 0),
        hit_truth=True,
    )
    states = states_at(events, case["plates"])
    medians, widths = np.median(states, axis=1), np.array(case["core_width"])
    np.testing.assert_allclose(medians, case["median"], rtol=0.05)
    # A median can be within 5% and still miss the bending or the loss, so this is stricter.
    assert (abs(medians - case["median"]) < 0.05 * widths).all()
    np.testing.assert_allclose(core_width(states), widths, rtol=0.05)
    rank = stats.spearmanr(states.T).statistic
    np.testing.assert_allclose(2 * np.sin(np.pi * rank / 6), case["core_correlation"], atol=0.025)
    loss, expected = lost(1 / abs(qop), states[4]), case["energy_loss"]
    assert np.median(loss) == pytest.approx(expected["median"], rel=0.01)
    assert loss.mean() == pytest.approx(expected["mean"], rel=0.015)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper_5gev", {}),
        ("mixed", {"p": (0.5, 20), "cos_theta": (0.2, 1), "charge": 0, "direction": "both"}),
        (
            "minos_like",
            {"detector": "minos-like", "p": (1, 10), "cos_theta": (0.8, 1), "charge": 0}
            | {"vertex": [(-2500, 2500), (-2500, 2500), (-5000, 5000)]},
        ),
    ],
)
def test_samples_have_the_layout_and_the_look_of_geant4s(name, options):
    ours, theirs = simulate(5000, **options), geant4(name)
    assert {n: str(ours[n].type.content) for n in ours.fields if "_last_" not in n} == {
        n: str(theirs[n].type.content) for n in theirs.fields
    }

    def features(events):
        steps = events.hit_layer[:, 1:] - events.hit_layer[:, :-1]
        shares = [events.true_stopped, ak.any(steps == 0, axis=1), events.true_pz > 0]
        spread = [events.nhit, ak.sum(events.hit_t, axis=1), events.true_vx, events.true_vz]
        return [np.asarray(item) for item in shares], [np.asarray(item) for item in spread]

    (our_shares, our_spread), (their_shares, their_spread) = features(ours), features(theirs)
    for a, b in zip(our_shares, their_shares, strict=True):
        assert stats.binomtest(int(b.sum()), len(b), a.mean()).pvalue > 1e-3
    for a, b in zip(our_spread, their_spread, strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3


@pytest.mark.parametrize("p", [1.0, 50.0])
def test_cutting_a_plate_up_changes_nothing(p):
    whole = behind(Slab("iron", 56), p=p)
    cut = behind(*[Slab("iron", 2.8)] * 20, p=p, seed=1)
    np.testing.assert_allclose(core_width(cut), core_width(whole), rtol=0.03)
    assert np.median(lost(p, cut[4])) == pytest.approx(np.median(lost(p, whole[4])), rel=0.005)


def test_thin_slabs_crossed_as_a_mixture_act_as_their_parts():
    mixed = behind(*[Slab("lead", 0.5), Slab("polystyrene", 1.5)] * 5, p=2)
    apart = behind(Slab("lead", 2.5), Slab("polystyrene", 7.5), p=2, seed=1)
    np.testing.assert_allclose(core_width(mixed[2:]), core_width(apart[2:]), rtol=0.03)


@pytest.mark.parametrize(("name", "thickness"), [("silicon", 0.3), ("air", 3000), ("lead", 20)])
def test_scattering_is_symmetric_with_highlands_core_and_a_tail(name, thickness):
    _, _, tx, ty, _ = behind(Slab(name, thickness), p=10)
    lengths = thickness / MATERIALS[name].radiation_length
    highland = 0.0136 / 10 * np.sqrt(lengths) * (1 + 0.038 * np.log(lengths))
    assert core_width(tx) == pytest.approx(highland, rel=0.11)  # the formula's stated accuracy
    assert stats.kstest(np.arctan2(ty, tx), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    assert np.mean(abs(tx) > 4 * core_width(tx)) > 5 * 2 * stats.norm.sf(4)


@pytest.mark.parametrize("p", [0.5, 20.0, 1000.0])
def test_the_loss_averages_to_the_mean_with_the_variance_of_its_tails(p):
    loss = lost(p, behind(Slab("iron", 10), n=500_000, p=p)[4])
    expected = energy_loss(MATERIALS["iron"], MUON, np.array(p))
    error = np.sqrt(10 * expected.variance / len(loss))
    assert loss.mean() == pytest.approx(10 * expected.mean, abs=4 * error, rel=0.005)
    assert loss.var() == pytest.approx(10 * expected.variance, rel=0.05 if p < 1 else 0.35)


@pytest.mark.parametrize(("particle", "p"), [("muon", 0.3), ("proton", 0.8)])
def test_a_slow_particle_stops_at_its_range(particle, p):
    mass = PARTICLES[particle].mass

    def path_per_momentum(q):
        return q / np.hypot(q, mass) / energy_loss(MATERIALS["beryllium"], mass, np.array(q)).mean

    reach = integrate.quad(path_per_momentum, 0, p, limit=200)[0]
    detector = Detector([PIXEL, Slab("beryllium", reach / 100)] * 130)
    events = simulate(2000, detector, p=p, particle=particle, **ALONG_Z)
    assert ak.all(events.true_stopped)
    assert ak.mean(events.nhit) + 0.5 == pytest.approx(100, rel=0.015)


@pytest.mark.parametrize("charge", [-1, 1])
@pytest.mark.parametrize("flight", [-1, 1])
def test_a_track_in_a_vacuum_follows_the_lorentz_force(charge, flight):
    field, p = np.array([0.4, -0.9, 0.6]), 0.8
    stack = [PIXEL, Slab("vacuum", 400, True), Slab("vacuum", 100), PIXEL]
    detector = Detector(stack, field=UniformField(*field), time_resolution=1e-9)
    options = {"cos_theta": 0.8 * flight, "phi": 0, "vertex": (0, 0, 250 - 250 * flight)}
    events = simulate(1, detector, p=p, charge=charge, hit_truth=True, **options)

    def motion(_, state):
        inside = 0 <= state[2] <= 400
        return [*state[3:], *(inside * 0.299792458e-3 * charge / p * np.cross(state[3:], field))]

    def arrival(_, state):
        return state[2] - (250 + 250 * flight)

    start = [*options["vertex"], 0.6, 0, 0.8 * flight]
    solved = integrate.solve_ivp(motion, (0, 900), start, events=arrival, rtol=1e-10, atol=1e-10)
    x, y, _, dx, dy, dz = solved.y_events[0][0]
    state = states_at(events, (flight + 1) // 2)[:, 0]
    np.testing.assert_allclose(state[:2], [x, y], atol=0.01)
    np.testing.assert_allclose(state[2:], [dx / dz, dy / dz, charge / p], atol=3e-5)
    time = solved.t_events[0][0] * np.hypot(p, MUON) / p / 299.792458
    assert events.hit_t[0, 0] == pytest.approx(time, rel=1e-4)


def test_a_track_curls_back_through_its_planes_and_a_looper_ends():
    stack = [PIXEL, Slab("vacuum", 100, True)] * 30 + [PIXEL]
    detector = Detector(stack, field=UniformField(0, 1, 0))
    radius = 0.105 / 0.299792458e-3
    events = simulate(1, detector, p=0.105, **ALONG_Z)
    assert events.hit_layer[0].tolist() == [1, 2, 3, 3, 2, 1, 0]
    assert events.hit_true_x[0, -1] == pytest.approx(2 * radius, rel=1e-4)
    looping = {"p": 0.105, "cos_theta": 1, "vertex": (0, 0, 1550)}
    assert simulate(1, detector, **looping).nhit[0] == 2 * 31 + 64
    between_planes = detector.replace(stack=[PIXEL, Slab("vacuum", 3000, True), PIXEL])
    assert simulate(1, between_planes, **looping).nhit[0] == 0


def test_tracks_give_hits_only_within_the_bounds_and_do_not_stop_outside():
    stack = [PIXEL, Slab("iron", 50)] * 40
    detector = Detector(stack, x_range=(-300, 300), y_range=(-200, 200))
    options = {"cos_theta": 0.7, "p": 2, "hit_truth": True}
    events = simulate(500, detector, vertex=(0, 0, 10), **options)
    assert 280 < ak.max(abs(events.hit_true_x)) <= 300
    assert 190 < ak.max(abs(events.hit_true_y)) <= 200
    assert not ak.any(events.true_stopped)
    entering = simulate(500, detector, vertex=(-1000, 0, 10), phi=0, **options)
    assert ak.min(entering.true_x) >= -300
    assert np.median(lost(2, np.asarray(entering.true_qop))) < 0.07  # of one plate at most


@pytest.mark.parametrize("angles", [(0, 90), (30, -45), (60,)])
def test_strips_have_their_angle_pitch_origin_and_alignment(angles):
    plane = Plane(angles, pitch=7, first_strip=-100.25, offset=(11, -4, 3))
    detector = Detector([plane, Slab("air", 100), plane])
    events = simulate(3000, detector, hit_truth=True)
    assert set(flat(events.hit_z)) == {0, 100}
    assert set(flat(events.hit_true_z)) == {3, 103}
    for angle in np.radians(angles):
        cos, sin = np.cos(angle), np.sin(angle)
        u = flat(events.hit_x * cos + events.hit_y * sin if len(angles) == 2 else events.hit_u)
        strip = (u + 100.25) / 7
        np.testing.assert_allclose(strip, np.round(strip), atol=1e-4)
        error = u + 11 * cos - 4 * sin - flat(events.hit_true_x * cos + events.hit_true_y * sin)
        assert stats.kstest(error, stats.uniform(-3.5, 7).cdf).pvalue > 1e-3


def test_mixed_planes_give_one_hit_a_view_with_its_sigma():
    planes = Plane(sigma=(0.1, 0.3)), Plane(90, pitch=1, sigma=0.5)
    events = simulate(5000, Detector([planes[0], Slab("air", 10), planes[1]]), hit_truth=True)
    assert ak.all(events.hit_view == [[0, 1, 0]])
    truth = [events.hit_true_x[:, 0], events.hit_true_y[:, 1], events.hit_true_y[:, 2]]
    errors = np.array(events.hit_u).T - np.array(truth)
    np.testing.assert_allclose(errors.std(axis=1), [0.1, 0.3, 0.5], rtol=0.04)
    assert stats.kstest(errors[1] / 0.3, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(errors)[0, 1:]).max() < 0.05


def test_inefficiency_and_noise_leave_the_flight_alone():
    clean = simulate(1000, hit_truth=True)
    rough = simulate(1000, hit_truth=True, efficiency=0.8, noise_hits=0.3)
    assert ak.all(rough.true_stopped == clean.true_stopped)
    noise, crossings = rough.hit_is_noise, ak.sum(clean.nhit)
    assert ak.sum(~noise) / crossings == pytest.approx(0.8, abs=0.01)
    assert ak.sum(noise) / crossings == pytest.approx(0.3, abs=0.01)
    assert np.isin(flat(rough.hit_true_x), flat(clean.hit_true_x)).all()
    assert ak.all(abs(rough.hit_true_qop[:, 1:]) >= abs(rough.hit_true_qop[:, :-1]))
    distance = abs(rough.hit_x - rough.hit_true_x)
    assert ak.max(distance[~noise]) < 9.81
    assert 200 < np.median(flat(distance[noise])) < 300
    assert ak.all(rough.true_x == rough.hit_true_x[:, 0])
    unseen = simulate(5, efficiency=0)
    assert unseen.nhit.tolist() == [0] * 5
    assert np.isnan(np.asarray(unseen.true_qop)).all()


def test_a_track_depends_on_the_seed_and_its_number_alone():
    options = {"p": (0.5, 5), "charge": 0, "efficiency": 0.9, "noise_hits": 0.1, "seed": 7}
    whole = simulate(1500, threads=1, **options)
    assert same(whole, simulate(1500, threads=3, **options))
    assert same(whole[700:703], Simulation(**options).events(700, 703))
    assert set(whole.true_vx.tolist()).isdisjoint(simulate(1500, seed=8).true_vx.tolist())
    assert simulate(0).type.content == whole.type.content


def test_streams_are_splitmix64_and_independent():
    # The first outputs of the reference implementation from the state 1234567.
    outputs = Streams(np.array([1234567])).branch(np.arange(2)).keys.astype(np.uint64)
    assert outputs.tolist() == [6457827717110365317, 3203168211198807973]
    streams = Streams.of_tracks(0, np.arange(100_000))
    draws = [streams.uniform(0), streams.uniform(1), np.roll(streams.uniform(0), 1)]
    assert abs(np.corrcoef(draws) - np.eye(3)).max() < 0.015


def test_the_source_fills_its_ranges():
    events = simulate(4000, p=(0.2, 0.8), cos_theta=(0.3, 0.6), charge=0, direction="both")
    p = np.sqrt(np.asarray(events.true_px**2 + events.true_py**2 + events.true_pz**2))
    assert stats.kstest(p, stats.loguniform(0.2, 0.8).cdf).pvalue > 1e-3
    assert (
        stats.kstest(abs(np.asarray(events.true_pz)) / p, stats.uniform(0.3, 0.3).cdf).pvalue > 1e-3
    )
    assert abs(ak.mean(events.true_charge)) < 0.06
    assert abs(ak.mean(np.sign(events.true_pz))) < 0.06
    assert ak.max(abs((events.true_vz + 48) % 96 - 48)) <= 28  # in the iron
    for axis, half in ("x", 21600), ("y", 7200), ("z", 5000):
        assert 0.99 * half < ak.max(abs(events[f"true_v{axis}"])) <= half


def test_particles_enter_a_thin_detector_from_outside_in_its_direction():
    events = simulate(200, "mini-ical", cos_theta=1)
    assert ak.all(events.hit_layer == [list(range(9, -1, -1))])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    slabs=st.lists(
        st.tuples(st.sampled_from(sorted(MATERIALS)), st.floats(1e-3, 300)), min_size=1, max_size=4
    ),
    field=st.tuples(*[st.floats(-4, 4)] * 3),
    z=st.floats(-100, 1000),
)
def test_any_detector_gives_finite_hits_on_neighbouring_planes(slabs, field, z):
    stack = [item for slab in slabs for item in (Slab(*slab, True), PIXEL)]
    detector = Detector([PIXEL, *stack], field=UniformField(*field))
    options = {"p": (0.001, 10_000), "cos_theta": (-1, 1), "vertex": (0, 0, z), "hit_truth": True}
    events = simulate(48, detector, **options)
    assert all(ak.all(np.isfinite(events[n])) for n in events.fields if n.startswith("hit_"))
    assert ak.all(abs(events.hit_layer[:, 1:] - events.hit_layer[:, :-1]) <= 1)
    assert ak.all(abs(events.hit_true_qop[:, 1:]) >= abs(events.hit_true_qop[:, :-1]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": -1}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"p": 0}, "p must be a number, or a range"),
        ({"p": (5, 1)}, "from low to high"),
        ({"p": float("nan")}, "finite"),
        ({"cos_theta": 1.2}, "within -1 to 1"),
        ({"charge": 2}, "charge must be"),
        ({"direction": "dwon"}, "Did you mean 'down'"),
        ({"vertex": (0, 0)}, "x, y and z"),
        ({"seed": -3}, "seed"),
        ({"efficiency": 95}, "from 0 to 1"),
        ({"noise_hits": -1}, "noise_hits"),
        ({"particle": "tau"}, "unknown particle"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**{"n": 1} | options)


def test_a_step_stretched_to_a_plane_stays_on_the_arc():
    stack = [Plane(sigma=0.01), Slab("vacuum", 100, True)] * 4
    detector = Detector(stack, field=UniformField(0, 1, 0))
    events = simulate(200, detector, p=(2, 4), cos_theta=1, vertex=(0, 0, 0), hit_truth=True)
    radius = 1 / (0.299792458e-3 * events.true_qop)
    arc = radius * (np.sqrt(1 - (events.hit_true_z / radius) ** 2) - 1)
    assert ak.max(abs(events.hit_true_x - arc)) < 1e-3
