"""Electrons, against Fatras, against exact arcs, and against the simulator's single photons."""

import numpy as np
import pytest
from helices import Z, in_field, pixels
from tracks import DATA, KAPPA, assert_identical, core_width, errors, geant4, has, pulls, stack

import fastkf
from fastkf import Fitter, Flag, InputError, Slab, Status, UniformField

TELESCOPE = DATA / "telescope.toml"


def tracker(silicon):
    gap = Slab("silicon", silicon, True), Slab("vacuum", 100 - silicon, True)
    return stack(8, *gap, sigma=0.02, field=UniformField(0, 1, 0))


def arcs(momenta):
    """Exact hits 100 mm apart in By = 1 T, with these momenta from each plane to the next."""
    sines = np.append(0, np.cumsum(-KAPPA * 100 / np.array(momenta)))
    steps = np.diff(np.sqrt(1 - sines**2)) * np.array(momenta) / KAPPA
    x = np.append(0, np.cumsum(steps))
    return {"hit_x": [x], "hit_y": [0 * x], "hit_z": [100.0 * np.arange(len(x))]}


@pytest.mark.parametrize("plane", [3, 4, 5])
@pytest.mark.parametrize("kept", [0.7, 0.3])
def test_a_hard_photon_leaves_the_momentum_before_it(plane, kept):
    hits = arcs([2.0] * plane + [2.0 * kept] * (7 - plane))
    track = fastkf.fit(hits, tracker(0.3), particle="electron")
    assert track["flags"][0] == Flag.RADIATED
    assert track["ndf"][0] == 16 - 6
    assert track["chi2"][0] < 0.5
    assert abs(track["qop"][0] - 0.5) < 0.5 * errors(track)[0, 4] < 0.02
    assert 1 / track["last_qop"][0] == pytest.approx(2.0 * kept, rel=0.02)


def test_no_photon_is_taken_where_none_was_radiated():
    track = fastkf.fit(arcs([2.0] * 7), tracker(0.3), particle="electron")
    assert (track["flags"][0], track["ndf"][0]) == (0, 11)
    assert track["p"][0] == pytest.approx(2.0, rel=0.003)


def test_fatras_electrons_are_resolved_as_well_as_by_acts_with_fewer_tails():
    events = geant4("telescope_electrons")
    tracks = fastkf.fit(events, TELESCOPE, particle="electron")
    assert (tracks["status"] == 0).all()
    true, theirs = events.true_qop.to_numpy(), events.acts_qop.to_numpy()
    assert core_width(true / tracks["qop"]) < 1.1 * core_width(true / theirs)
    ours = pulls(tracks, events)[:, 4]
    assert core_width(ours) == pytest.approx(1, abs=0.15)
    assert np.mean(abs(ours) > 5) < np.mean(abs((theirs - true) / events.acts_eqop.to_numpy()) > 5)


@pytest.mark.parametrize("silicon", [0.1, 1.0])
def test_simulated_electrons_have_unit_pulls_whatever_their_neighbours(silicon):
    detector = tracker(silicon)
    events = fastkf.simulate(2000, detector, p=(0.5, 10), cos_theta=0.99, particle="electron")
    events = events[events.nhit == 8]
    fitter = Fitter(detector, particle="electron")
    tracks = fitter.fit(events)
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)
    radiated = np.flatnonzero(has(tracks, Flag.RADIATED))
    assert len(radiated) > 20
    assert_identical(fitter.fit(events[radiated]), tracks, radiated)


def test_an_electron_behind_a_radiation_length_has_a_status_and_no_range():
    track = fastkf.fit(arcs([2.0] * 7), tracker(20), particle="electron")
    assert track["status"][0] == Status.SHOWERED
    with pytest.raises(InputError, match="no range"):
        Fitter(TELESCOPE, particle="electron", range=True)


@pytest.mark.parametrize("momentum", [0.005, 0.01, 0.03, 0.05])
def test_a_slow_electron_is_fitted_at_its_momentum(momentum):
    detector = in_field(pixels(silicon=0.1), (0, 0, 0))
    hits = {"hit_x": 0.05 * Z, "hit_y": 0.02 * Z, "hit_z": Z}
    tracks = fastkf.fit(hits, detector, offsets=[0, len(Z)], particle="electron", momentum=momentum)
    assert (tracks["tx"][0], tracks["p"][0]) == pytest.approx((0.05, momentum), rel=0.01)
