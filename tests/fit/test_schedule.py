"""Each way in which a fit fails has its status, and a failed track is tried again, shortened."""

import numpy as np
import pytest
from helices import Z, flat, in_field, pixels
from tracks import changed, distance, geant4, has, hit_count, per_hit, stack, with_hits

import fastkf
from fastkf import Flag, Status

FIELD = (0, 1, 0)


def line(**changes):
    """A track along the telescope's axis, with some columns replaced."""
    return {"hit_x": 0.0 * Z, "hit_y": 0.0 * Z, "hit_z": Z} | changes


def at(hit, value, others=0.0):
    return np.where(np.arange(len(Z)) == hit, value, others)


FAILURES = {
    Status.EMPTY: {name: column[:0] for name, column in line().items()},
    Status.TOO_FEW_HITS: {name: column[:2] for name, column in line().items()},
    Status.NON_FINITE: line(hit_x=at(3, np.nan)),
    Status.OFF_PLANE: line(hit_z=Z + at(3, 70.0)),
    Status.BAD_HIT: line(hit_ex=at(3, -0.01, 0.01), hit_ey=at(3, 0.01, 0.01)),
    Status.TOO_MANY_HITS: {name: np.repeat(column, 1251) for name, column in line().items()},
    Status.NO_DIRECTION: line(hit_z=Z[[0, 7, 1, 6, 2, 5, 3, 4]]),
    Status.LOST: line(hit_y=at(3, 2.0)),
}


@pytest.mark.parametrize("status", FAILURES, ids=lambda status: status.name)
def test_a_failed_track_has_its_status_and_no_numbers(status):
    hits = FAILURES[status]
    tracks = fastkf.fit(hits, in_field(pixels(), FIELD), offsets=[0, len(hits["hit_z"])])
    assert Status(tracks["status"][0]) is status
    assert np.isnan([tracks[name][0] for name in ("x", "qop", "chi2", "last_z")]).all()
    assert tracks["flags"][0] == tracks["nhit"][0] == 0


def test_an_electron_behind_a_radiation_length_has_showered():
    wall = stack(8, fastkf.Slab("iron", 5.0), fastkf.Slab("air", 95.0))
    hits, offsets = flat(**{name: [each] for name, each in line(hit_z=wall.plane_z).items()})
    tracks = fastkf.fit(hits, wall, offsets=offsets, particle="electron")
    assert tracks["status"][0] == Status.SHOWERED


@pytest.mark.parametrize("status", [Status.DIVERGED, Status.NOT_CONVERGED], ids=lambda s: s.name)
def test_some_muons_with_wildly_smeared_hits_diverge_and_some_never_settle(status):
    events = geant4("mixed")
    smear = np.random.default_rng(4).normal(0, 100, hit_count(events))
    tracks = fastkf.fit(changed(events, hit_x=events.hit_x + per_hit(events, smear)))
    failed = tracks["status"] == status
    assert failed.any()
    assert np.isnan(tracks["qop"][failed]).all()


def test_a_track_that_fails_on_its_last_hit_is_the_fit_without_it():
    events = with_hits(geant4("paper_5gev"), np.s_[:, :10])
    events = events[np.array([len(z) for z in events.hit_z]) == 10]
    x, y, z = (events[f"hit_{axis}"].to_numpy().astype(float) for axis in "xyz")
    x[:, -1] += 1500
    hits, offsets = flat(hit_x=x, hit_y=y, hit_z=z)
    tracks = fastkf.fit(hits, offsets=offsets)
    cut = has(tracks, Flag.SHORTENED)
    assert cut.mean() > 0.1
    assert (tracks["nhit"][cut] == 9).all()
    assert not has(tracks, Flag.STOPPED)[cut].any()

    hits, offsets = flat(hit_x=x[cut, :-1], hit_y=y[cut, :-1], hit_z=z[cut, :-1])
    assert distance(tracks[cut], fastkf.fit(hits, offsets=offsets, truncated=True)).max() < 0.01
