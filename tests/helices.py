"""Exact tracks and their least-squares fit, in NumPy alone: what the fit has to reproduce.

A state is (..., 5). Tracks fly towards +z, and scatter only at the planes.
"""

from typing import NamedTuple

import numpy as np
from tracks import KAPPA, MUON_MASS, states, unpacked

import fastkf

SILICON_X0 = 93.7  # mm
# It scatters as silicon does, and takes a hundredth of the energy.
SCATTERER = fastkf.Material("scatterer", 0.02, SILICON_X0, 173.0, 14, 0.498)
Z = np.array([0.0, 100, 220, 400, 550, 700, 900, 1000])


def helix(state, dz, field):
    """The state after `dz` in a uniform field. The track must not turn back on the way."""
    direction = np.concatenate([state[..., 2:4], np.ones_like(state[..., :1])], axis=-1)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    strength = np.linalg.norm(field)
    axis = np.divide(field, strength or 1.0)
    along = (direction @ axis)[..., None] * axis
    across, side, rate = (
        direction - along,
        np.cross(direction, axis),
        KAPPA * strength * state[..., 4:],
    )
    dz = np.asarray(dz)[..., None]
    path = dz / direction[..., 2:]
    for _ in range(7):
        turn = rate * path
        chord = path * np.sinc(turn / (2 * np.pi))
        move = along * path + chord * (across * np.cos(turn / 2) + side * np.sin(turn / 2))
        heading = along + across * np.cos(turn) + side * np.sin(turn)
        miss = dz - move[..., 2:]
        if not (np.abs(miss) > 1e-11).any():
            break
        path = path + miss / heading[..., 2:]
    slopes = heading[..., :2] / heading[..., 2:]
    return np.concatenate([state[..., :2] + move[..., :2], slopes, state[..., 4:]], axis=-1)


def uniform(field):
    return lambda state, start, stop: helix(state, stop - start, field)


def highland(state, thickness, mass=MUON_MASS, charge=1):
    """The rms angle in so many radiation lengths along z."""
    path = thickness * np.sqrt(1 + state[..., 2] ** 2 + state[..., 3] ** 2)
    inverse_beta2 = 1 + (mass * state[..., 4] / charge) ** 2
    logarithm = 1 + 0.038 * np.log(path * charge**2 * inverse_beta2)
    return 0.0136 * np.abs(state[..., 4]) * np.sqrt(path * inverse_beta2) * logarithm


class Solution(NamedTuple):
    states: np.ndarray  # (tracks, planes, 5)
    covariances: np.ndarray  # (tracks, planes, 5, 5)
    chi2: np.ndarray


class Telescope(NamedTuple):
    """Measurement i is x cos + y sin at `angles[i]` degrees, on the plane `planes[i]`."""

    z: np.ndarray  # (planes,), or (tracks, planes)
    planes: np.ndarray
    angles: np.ndarray
    sigma: np.ndarray  # (measurements,), or (tracks, measurements)
    move: object  # (state, from z, to z) -> state
    silicon: float = 0.0  # mm, centred on each plane

    @classmethod
    def of_points(cls, z, sigma, move, silicon=0.0):
        count = np.shape(z)[-1]
        sigma = np.repeat(sigma * np.ones(count), 2, axis=-1)
        planes, angles = np.repeat(np.arange(count), 2), np.tile([0.0, 90.0], count)
        return cls(np.asarray(z, float), planes, angles, sigma, move, silicon)

    def _scattered(self, state, kicks, typical):
        """Through half a sensor. `typical` is the state that sets the angle's width."""
        if not self.silicon:
            return state
        _, _, tx, ty, _ = np.moveaxis(typical, -1, 0)
        secant2 = 1 + tx * tx + ty * ty
        angle = highland(typical, self.silicon / SILICON_X0) * np.sqrt(secant2 / 2 / (1 + tx * tx))
        first, second = kicks[..., 0] * angle, kicks[..., 1] * angle
        state = state.copy()
        state[..., 2] += (1 + tx * tx) * first
        state[..., 3] += tx * ty * first + np.sqrt(secant2) * second
        return state

    def path(self, parameters, typical=None):
        """Each plane's state, from the first one and four scattering angles a gap, in sigmas."""
        path = [parameters[..., :5]]
        for k in range(self.z.shape[-1] - 1):
            kicks = parameters[..., 5 + 4 * k :]
            state = self._scattered(path[k], kicks, path[k] if typical is None else typical[:, k])
            state = self.move(state, self.z[..., k], self.z[..., k + 1])
            width_of = state if typical is None else typical[:, k + 1]
            path.append(self._scattered(state, kicks[..., 2:], width_of))
        return np.stack(path, axis=-2)

    def measured(self, path):
        angles = np.radians(self.angles)
        return path[..., self.planes, 0] * np.cos(angles) + path[..., self.planes, 1] * np.sin(
            angles
        )

    def draw(self, first, rng):
        """The measurements of these tracks, and their true parameters."""
        kicks = 4 * (self.z.shape[-1] - 1) * bool(self.silicon)
        truth = np.hstack([first, rng.normal(size=(len(first), kicks))])
        exact = self.measured(self.path(truth))
        return exact + self.sigma * rng.normal(size=exact.shape), truth

    def sample(self, first, rng):
        """The measurements of these tracks, and their least-squares `Solution`."""
        values, truth = self.draw(first, rng)
        return values, self.solve(values, truth)

    def solve(self, values, parameters, free=5):
        """Gauss and Newton's method with finite differences. `free` = 4 holds q/p."""
        size = parameters.shape[1]
        varied = np.delete(np.arange(size), range(free, 5))
        steps = np.append([1e-3, 1e-3, 1e-6, 1e-6, 1e-5], np.full(size - 5, 1e-2))[varied]
        shifts = (np.eye(size)[varied] * steps[:, None])[:, None]
        prior = np.broadcast_to(np.eye(size)[5:, varied], (len(values), size - 5, len(varied)))
        parameters, path = parameters.copy(), self.path(parameters)
        for _ in range(4):
            path = self.path(parameters, path)
            ahead, behind = (self.path(parameters + sign * shifts, path) for sign in (1, -1))
            slopes = (ahead - behind) / (2 * steps[:, None, None, None])
            design = np.moveaxis(self.measured(slopes) / self.sigma, 0, -1)
            misses = np.hstack([(values - self.measured(path)) / self.sigma, -parameters[:, 5:]])
            q, r = np.linalg.qr(np.concatenate([design, prior], axis=1))
            inverse = np.linalg.inv(r)
            parameters[:, varied] += np.einsum("tij,tkj,tk->ti", inverse, q, misses)
        spread = np.einsum("itpa,tij->tpaj", slopes, inverse)
        return Solution(path, spread @ spread.swapaxes(-1, -2), (misses**2).sum(axis=1))

    def points(self, values):
        """The arguments of `Fitter.fit`, for a telescope `of_points`."""
        z = np.broadcast_to(self.z, values[:, ::2].shape)
        return flat(hit_x=values[:, ::2], hit_y=values[:, 1::2], hit_z=z)

    def strips(self, values):
        return flat(hit_u=values, hit_z=np.broadcast_to(self.z[..., self.planes], values.shape))


def flat(**columns):
    tracks, hits = np.shape(columns["hit_z"])
    return {name: np.ravel(each) for name, each in columns.items()}, np.arange(tracks + 1) * hits


def beam(rng, count, p, slope=0.1, width=10.0):
    """First states of both charges."""
    qop = rng.choice([-1.0, 1.0], count) / p
    return np.column_stack([*rng.normal(0, [[width], [width], [slope], [slope]], (4, count)), qop])


def misfit(tracks, best, prefix="", size=5):
    """Each track's worst difference from `best` in sigmas, and its errors' worst relative one."""
    plane = {"": 0, "last_": -1, "smooth_": slice(None)}[prefix]
    ours = np.diagonal(unpacked(np.asarray(tracks[prefix + "cov"])), axis1=-2, axis2=-1)[..., :size]
    theirs = np.diagonal(best.covariances[:, plane], axis1=-2, axis2=-1)[..., :size]
    pulls = (states(tracks, prefix) - best.states[:, plane])[..., :size] / np.sqrt(theirs)
    ratios = np.sqrt(np.abs(ours) / theirs) - 1
    return tuple(np.abs(each).reshape(len(each), -1).max(axis=1) for each in (pulls, ratios))


def assert_least_squares(tracks, best, within=0.05, errors=0.01, size=5):
    """Both ends and any smoothed states: `within` so many sigmas, and `errors` relative."""
    assert (tracks["status"] == 0).all()
    for prefix in ("", "last_", "smooth_")[: 2 + ("smooth_x" in tracks)]:
        pulls, ratios = misfit(tracks, best, prefix, size)
        assert pulls.max() < within, prefix
        assert ratios.max() < errors, prefix
    np.testing.assert_allclose(tracks["chi2"], best.chi2, atol=4 * within, rtol=2 * errors)


def box_map(field, low=(-5e3, -5e3, -5e3), high=(5e3, 5e3, 5e3), nodes=(2, 2, 2)):
    """A map of one value."""
    spacing = np.subtract(high, low) / np.subtract(nodes, 1)
    return fastkf.FieldMap(np.broadcast_to(field, (*nodes, 3)), low, spacing)


def pixels(z=Z, sigma=0.01, silicon=0.0, **options):
    options |= {"material": SCATTERER, "thickness": silicon} if silicon else {}
    sigmas = np.broadcast_to(sigma, len(z))
    return [fastkf.Plane(z=at, sigma=each, **options) for at, each in zip(z, sigmas, strict=True)]


def in_field(stack, field, **options):
    field = field if isinstance(field, fastkf.FieldMap) else fastkf.UniformField(*field)
    return fastkf.Detector(stack, field=field, **{"field_range": (-np.inf, np.inf)} | options)
