"""The alignment against dense least-squares fits of all tracks and corrections together."""

import numpy as np
import pytest
from misalignments import random_moves
from scipy.linalg import block_diag, cholesky, expm, lstsq, solve_triangular
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from tracks import KAPPA, states

import fastkf
from fastkf import Detector, Fitter, Plane, Slab, UniformField

Z, SIGMA, FIELD, TRACKS = np.arange(6) * 100.0, 0.05, 1.0, 60
FIX, MOVED = [0, 2, 5], [1, 3, 4]


def helix(start, z):
    """x and y at z, in a field along y."""
    x, y, tx, ty, qop = start.T[..., None]
    angle, norm = np.arctan(tx), np.hypot(1, tx)
    bend = -KAPPA * FIELD * qop * np.hypot(norm, ty) / norm
    later = np.arcsin(np.sin(angle) + bend * z)
    return x + (np.cos(angle) - np.cos(later)) / bend, y + ty / norm * (later - angle) / bend


def local_hits(starts, moves):
    """(tracks, planes, 2): where helices meet the moved planes, in each plane's own frame."""
    axes = Rotation.from_euler("xyz", moves[:, 3:], degrees=True).as_matrix()
    centres, z = moves[:, :3] + np.outer(Z, [0, 0, 1]), Z + np.zeros((len(starts), 1))
    for _ in range(8):
        local = np.einsum("tpi,pij->tpj", np.stack([*helix(starts, z), z], -1) - centres, axes)
        z = z - local[..., 2]
    return local[..., :2]


def assert_same_solution(result, free, values, covariance):
    errors = np.sqrt(np.diag(covariance))
    ours = result.covariance[np.ix_(free, free)] / max(result.iterations[-1].chi2_per_ndf, 1)
    assert result.weak_modes == ()
    assert np.abs(values / errors).max() > 10
    assert np.abs((result.corrections.ravel()[free] - values) / errors).max() < 0.05
    assert np.abs((ours - covariance) / np.outer(errors, errors)).max() < 0.02


def test_six_parameters_a_plane_equal_a_nonlinear_fit_of_helices():
    planes = [Plane(sigma=SIGMA, z=z) for z in Z]
    detector = Detector(planes, field=UniformField(0, FIELD, 0), field_range=(-10, 600))
    rng, moves = np.random.default_rng(0), random_moves(detector, FIX, 0, *[0.5] * 3, *[5e-3] * 3)
    starts = rng.uniform(-1, 1, (TRACKS, 5)) * [100, 100, 0.6, 0.6, 0.3]
    starts[:, 4] += 0.2 * np.sign(starts[:, 4])
    # Errors with no tails, of which the robust fit weighs none down.
    hits = local_hits(starts, moves) + SIGMA * rng.uniform(-1, 1, (TRACKS, len(Z), 2))
    columns = {"hit_x": hits[..., 0], "hit_y": hits[..., 1], "hit_z": np.tile(Z, (TRACKS, 1))}
    result = fastkf.align(columns, None, Fitter(detector), fix=FIX, free="x,y,z,rx,ry,rz")

    def residuals(values):
        trial = np.zeros_like(moves)
        trial[MOVED] = values[:18].reshape(3, 6)
        return (local_hits(values[18:].reshape(-1, 5), trial) - hits).ravel() / SIGMA

    dense = least_squares(residuals, np.append(np.zeros(18), starts), x_scale="jac", method="lm")
    free = (6 * np.c_[MOVED] + np.arange(6)).ravel()
    assert_same_solution(
        result, free, dense.x[:18], np.linalg.inv(dense.jac.T @ dense.jac)[:18, :18]
    )


def scattering_model(state, plates, thickness, field):
    """For the states at the plates' faces: their derivatives by the first, and their covariance."""
    f_prime, rate = fastkf.noise_inputs(state, "iron", field)
    blocks = expm(np.block([[-f_prime, rate], [0 * rate, f_prime.T]]) * thickness)  # Van Loan
    transport, noise = blocks[5:, 5:].T, blocks[5:, 5:].T @ blocks[:5, 5:]
    powers = [np.linalg.matrix_power(transport, k) for k in range(plates + 1)]
    reach = np.block(
        [[powers[i - j] * (j <= i) for j in range(len(powers))] for i in range(len(powers))]
    )
    return reach[:, :5], reach @ block_diag(0 * noise, *[noise] * plates) @ reach.T


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_strips_in_iron_equal_a_dense_fit_with_scattering(missing):
    count, plate, sigma, field, tracks = 14, 56.0, 0.3, (0.3, 1.5, 0.0), 50
    angles, fix = np.radians([0, 60, 120] * 5)[:count], [0, 1, 2, 6, 7, 11, 12, 13]
    stack = [(Slab("iron", plate, True), Plane(np.degrees(a), sigma=sigma)) for a in angles]
    detector = Detector([part for pair in stack for part in pair][1:], field=UniformField(*field))
    fitter, rng = Fitter(detector, truncated=True), np.random.default_rng(1)
    moved, normals = np.setdiff1d(range(count), fix), np.c_[np.cos(angles), np.sin(angles)]
    moves = random_moves(detector, fix, 1, 1, 0, 0, 0, 0, 1e-3)
    moves[:, :2] = moves[:, :1] * normals

    # Tracks so stiff that one F' serves for all plates, and so that the model is linear.
    starts = np.c_[rng.uniform(-500, 500, (tracks, 2)), np.zeros((tracks, 2)), [1 / 20] * tracks]
    ends = dict(zip(("x", "y", "tx", "ty", "qop"), starts.T, strict=True))
    ends |= {"z": np.zeros(tracks), "cov": np.zeros((tracks, 15)), "cos_theta": np.ones(tracks)}
    paths = np.stack([states(fitter.extrapolate(ends, z)) for z in detector.plane_z], axis=1)
    design, scattering = scattering_model(paths[0, count // 2], count - 1, plate, field)
    project = block_diag(*np.pad(normals, ((0, 0), (0, 3))))
    covariance = project @ scattering @ project.T + sigma**2 * np.eye(count)

    hits, by_moves, by_tracks, targets = {"hit_u": [], "hit_layer": []}, [], [], []
    for path in paths:
        seen = np.flatnonzero(rng.random(count) >= missing * np.isin(range(count), [3, 4, 5, 8, 9]))
        root = cholesky(covariance[np.ix_(seen, seen)], lower=True)
        across = path[:, 1] * normals[:, 0] - path[:, 0] * normals[:, 1]
        derivatives = np.hstack([-np.eye(count)[:, moved], np.diag(across)[:, moved]])[seen]
        truth = np.append(np.sum(moves[:, :2] * normals, 1)[moved], np.radians(moves[moved, 5]))
        off = derivatives @ truth + root @ rng.uniform(-0.5, 0.5, len(seen))
        hits["hit_u"].append((project @ path.ravel())[seen] + off)
        hits["hit_layer"].append(seen)
        by_moves.append(solve_triangular(root, derivatives, lower=True))
        by_tracks.append(solve_triangular(root, (project @ design)[seen], lower=True))
        targets.append(solve_triangular(root, off, lower=True))
    whole, size = np.hstack([np.vstack(by_moves), block_diag(*by_tracks)]), 2 * len(moved)
    values = lstsq(whole, np.concatenate(targets))[0][:size]
    covariance = np.linalg.inv(whole.T @ whole)[:size, :size]

    # Each shift is compared by its x component, and each rotation in degrees.
    units = np.append(normals[moved, 0], [np.degrees(1)] * len(moved))
    result, free = fastkf.align(hits, None, fitter, fix=fix), np.append(6 * moved, 6 * moved + 5)
    assert_same_solution(result, free, values * units, covariance * np.outer(units, units))
