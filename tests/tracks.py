"""Samples, small detectors and figures that the fit's tests share."""

import functools
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import fastkf

DATA = Path(__file__).parent / "data"
PUBLIC = Path(__file__).parents[2] / "shared" / "public"
STATE = ("x", "y", "tx", "ty", "qop")
DIAGONAL = [0, 5, 9, 12, 14]
MUON_MASS = 0.1056583755
KAPPA = 0.299792458e-3

needs_public_data = pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the public data")


@functools.cache
def geant4(name):
    """The sample's muons with at least seven hits."""
    with uproot.open(DATA / f"{name}.root") as file:
        events = file["events"].arrays()
    return ak.to_packed(events[events.nhit >= 7])


def changed(events, **columns):
    return ak.zip({name: events[name] for name in events.fields} | columns, depth_limit=1)


def with_hits(events, chosen):
    """The events with every hit column indexed by the jagged `chosen`."""
    hits = {name: events[name][chosen] for name in events.fields if name.startswith("hit_")}
    return changed(events, **hits)


def per_hit(events, values):
    return ak.unflatten(values, ak.num(events.hit_z))


def hit_count(events):
    return int(ak.sum(ak.num(events.hit_z)))


def states(tracks, prefix=""):
    return np.stack([np.asarray(tracks[prefix + name]) for name in STATE], axis=-1)


def errors(tracks):
    return np.sqrt(tracks["cov"][:, DIAGONAL])


def pulls(tracks, events):
    return ((states(tracks) - states(events, "true_")) / errors(tracks))[tracks["status"] == 0]


def distance(tracks, others):
    """Each track's largest difference of a parameter, in sigmas."""
    return np.max(np.abs(states(tracks) - states(others)) / errors(others), axis=1)


def core_width(values):
    return np.diff(np.quantile(values, [0.1587, 0.8413], axis=0), axis=0)[0] / 2


def has(tracks, flag):
    return tracks["flags"] & flag.value != 0


def unpacked(packed):
    matrix = np.zeros((*np.shape(packed)[:-1], 5, 5))
    rows, columns = np.triu_indices(5)
    matrix[..., rows, columns] = matrix[..., columns, rows] = packed
    return matrix


def assert_identical(tracks, others, chosen=slice(None), ignore=("event",)):
    """`tracks` equal the chosen ones of `others`, to the bit."""
    for name in set(tracks) - set(ignore):
        ours, theirs = (ak.to_numpy(ak.ravel(c)) for c in (tracks[name], others[name][chosen]))
        np.testing.assert_array_equal(ours, theirs, err_msg=name)


def stack(planes, *gap, sigma=1.0, **options):
    """Planes from z = 0 up, with the slabs `gap` between each two."""
    plane = fastkf.Plane(sigma=sigma)
    return fastkf.Detector([plane, *[*gap, plane] * (planes - 1)], **options)


def carried(fitter, state, z, target, flight=1, cov=None):
    """The state and covariance matrix of one track at `target`."""
    columns = dict(zip(STATE, np.reshape(state, (5, 1)), strict=True))
    packed = np.zeros(15) if cov is None else cov[np.triu_indices(5)]
    there = fitter.extrapolate(
        columns | {"z": [z], "cov": packed[None], "cos_theta": [flight]}, target
    )
    return states(there)[0], unpacked(there["cov"][0])


def ical_with(sigma):
    """ICAL with Gaussian hits. Strip centres make pulls narrower or wider at special slopes."""
    ical, plane = fastkf.load_detector("ical"), fastkf.Plane(sigma=sigma)
    return ical.replace(stack=[plane if part == ical.planes[0] else part for part in ical.stack])
