"""The size of the scattering measures the momentum, with a field and without."""

import numpy as np
import pytest
from helices import Telescope, Z, beam, flat, in_field, pixels, uniform
from scipy.optimize import minimize_scalar
from tracks import assert_identical, core_width, distance, errors, geant4, has, pulls

import fastkf
from fastkf import Flag

NO_FIELD, SIGMA, SILICON = (0, 0, 0), 0.005, 1.0
MANY = 40.0 * np.arange(30)


def scattered(z, count, p, rng, kink=0.0):
    """A field-free telescope and its measurements; one angle in the middle is `kink` sigmas."""
    telescope = Telescope.of_points(z, SIGMA, uniform(NO_FIELD), SILICON)
    first = np.abs(beam(rng, count, p, slope=0.01))
    angles = rng.normal(size=(count, 4 * (len(z) - 1)))
    if kink:
        angles[:, 4 * (len(z) // 2) + np.arange(2)] = kink
    exact = telescope.measured(telescope.path(np.hstack([first, angles])))
    return telescope, rng.normal(exact, SIGMA)


def fitted(z, hits, **options):
    detector = in_field(pixels(z, SIGMA, SILICON), NO_FIELD)
    return fastkf.Fitter(detector, **{"scattering": True} | options).fit(*hits)


def test_with_no_field_it_gives_p_with_a_true_error_and_no_charge():
    telescope, values = scattered(MANY, 400, 2.0, np.random.default_rng(1))
    tracks = fitted(MANY, telescope.points(values))
    assert (tracks["status"] == 0).all()
    assert (tracks["charge"] == 0).all()
    assert has(tracks, Flag.STRAIGHT).all()
    assert np.median(tracks["p"]) == pytest.approx(2.0, rel=0.03)
    assert core_width((tracks["qop"] - 0.5) / errors(tracks)[:, 4]) == pytest.approx(1, abs=0.15)


def test_it_finds_the_maximum_of_the_likelihood_that_scipy_finds():
    telescope, values = scattered(MANY, 20, 2.0, np.random.default_rng(2))
    tracks = fitted(MANY, telescope.points(values))

    # The covariance of the hits at 1 GeV/c, and the combinations that no straight line changes.
    unit = np.hstack([np.tile([0, 0, 0, 0, 1.0], (4 * 29, 1)), np.eye(4 * 29)])
    response = telescope.measured(telescope.path(unit))[:, ::2]
    kinks = np.linalg.svd(np.stack([MANY**0, MANY]))[2][2:]
    scattering, noise = kinks @ response.T @ response @ kinks.T, SIGMA**2 * np.eye(28)

    def cost(qop, seen):
        covariance = qop**2 * scattering + noise
        return (
            np.sum(seen * np.linalg.solve(covariance, seen)) + 2 * np.linalg.slogdet(covariance)[1]
        )

    best = [
        minimize_scalar(cost, bounds=(0.1, 2), args=(kinks @ each.reshape(-1, 2),)).x
        for each in values
    ]
    assert np.median(np.abs(tracks["qop"] - best) / errors(tracks)[:, 4]) < 0.25


@pytest.mark.parametrize("kink", [15.0, 100.0])
@pytest.mark.parametrize("z", [Z, MANY], ids=["8 planes", "30 planes"])
def test_one_hard_scatter_does_not_halve_p(z, kink):
    telescope, values = scattered(z, 200, 2.0, np.random.default_rng(3), kink)
    assert np.median(fitted(z, telescope.points(values))["p"]) == pytest.approx(2.0, rel=0.25)


@pytest.mark.parametrize("field", [NO_FIELD, (0, 1, 0)])
def test_where_the_hits_cannot_see_the_scattering_it_changes_nothing(field):
    rng, telescope = np.random.default_rng(4), Telescope.of_points(Z, 1.0, uniform(field), 0.01)
    hits = telescope.points(telescope.draw(beam(rng, 50, 1.0), rng)[0])
    plain, with_it = (
        fastkf.Fitter(in_field(pixels(Z, 1.0, 0.01), field), scattering=on).fit(*hits)
        for on in (False, True)
    )
    assert distance(with_it, plain).max() < 0.05
    np.testing.assert_array_equal(with_it["flags"], plain["flags"])


@pytest.mark.parametrize("more", [{}, {"range": True}, {"robust": True, "smooth": True}], ids=str)
def test_geant4_muons_are_resolved_better_and_keep_true_errors(more):
    events = geant4("mixed")
    plain, with_it = (fastkf.fit(events, scattering=on, **more) for on in (False, True))
    widths = [
        core_width(np.abs(events.true_qop.to_numpy() / each["qop"])[each["status"] == 0])
        for each in (plain, with_it)
    ]
    assert widths[1] < (1 if "range" in more else 0.9) * widths[0]  # a range leaves less to gain
    assert core_width(pulls(with_it, events)) == pytest.approx(1, abs=0.15)


def test_a_track_does_not_depend_on_its_neighbours():
    events = geant4("mixed")
    whole = fastkf.fit(events, scattering=True, robust=True)
    assert_identical(
        fastkf.fit(events[::7], scattering=True, robust=True), whole, slice(0, None, 7)
    )


def test_a_soft_muon_that_hardly_bends_is_not_taken_for_a_stiff_one():
    """Its scattering happens to undo its bending, so least squares alone settles far too high."""
    weak = fastkf.load_detector("ical").replace(field=fastkf.UniformField(0, 0.4, 0))
    events = fastkf.simulate(2000, weak, p=3.0, cos_theta=0.95, seed=1)
    events = events[events.nhit >= 22]
    hits = flat(**{name: events[name][:, :22].to_numpy() for name in ("hit_x", "hit_y", "hit_z")})
    tracks = fastkf.Fitter(weak, truncated=True).fit(*hits)
    assert np.mean(has(tracks, Flag.POOR_FIT)) < 0.01
    assert np.mean(tracks["chi2"] > 3 * tracks["ndf"]) < 0.005


@pytest.mark.parametrize(("planes", "p"), [(4, 0.1), (6, 0.1), (6, 100.0)])
def test_the_result_hardly_depends_on_the_momentum_that_it_starts_from(planes, p):
    telescope, values = scattered(Z[:planes], 300, p, np.random.default_rng(5))
    far, near = (fitted(Z[:planes], telescope.points(values), momentum=m) for m in (1, min(p, 5)))
    assert has(far, Flag.POOR_FIT).mean() < 0.05
    assert np.mean(distance(far, near) < 0.5) > 0.95


def test_it_needs_process_noise():
    with pytest.raises(fastkf.InputError, match="no scattering to measure"):
        fastkf.Fitter(scattering=True, noise="none")
