"""What a hit or a hole adds to the score of a branch.

A hit adds log(chance of a hit x Gaussian density of its residual / background density) to the
score, and a hole log(chance of no hit). Where the prediction is too vague for that, a hit costs the
log of the number that would do as well.
"""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge, dz_to_surface
from fastkf._find.geometry import FinderGeometry
from fastkf._find.thresholds import LEAST_LIVE, SLOPE_EFOLDS, SLOPE_SIGMA, WILD_SIGMAS
from fastkf._find.workspace import GAPS, Workspace
from fastkf._lanes import inline, inline_kernel, maximum, scalar, split_exponent, to_real, unsigned

VAGUE = SLOPE_SIGMA**2 / 4  # a slope with more variance is not measured yet
WILD_CHI2 = WILD_SIGMAS**2


@inline
def rough_log(value: float) -> float:
    """The natural logarithm to 0.001, which is enough for a score."""
    size, power = split_exponent(maximum(value, 1e-300))
    rest = size - 1
    return scalar(
        to_real(power, size) * np.log(2) + rest * (0.9873 + rest * (0.1142 * rest - 0.4084))
    )


@inline_kernel
def _inside(distance: float, variance: float) -> float:
    """The chance of lying inside an edge, with tails that are wider than a Gaussian's."""
    if distance * distance > 100 * variance:
        return 1.0 if distance > 0 else 0.0
    return 0.5 + 0.5 * distance / np.sqrt(variance + distance * distance)


@inline_kernel
def meet_plane(branch: np.void, work: Workspace, geometry: FinderGeometry, number: int) -> None:
    """Where the branch crosses a plane's surface, and its chances of a hit there."""
    plane, x, y, dz = geometry.planes[unsigned(number)], branch["x"], branch["y"], 0.0
    if plane.skew:
        surface, tx, ty = geometry.surfaces[number], branch["tx"], branch["ty"]
        dz = dz_to_surface(surface, surface.true_z - plane.z, x, y, tx, ty)
        x, y = x + dz * tx, y + dz * ty
    active = possible = 1.0
    if geometry.has_edges:
        variance = (branch["var_x"] + branch["var_y"]) / 2
        distance = distance_to_edge(geometry.areas[unsigned(number)], x, y)
        if not branch["placed"]:
            active = plane.share
        elif branch["var_tx"] + branch["var_ty"] > VAGUE:
            active = 1.0 if distance > 0 else plane.share * LEAST_LIVE
        else:
            # The detector's bounds excuse a hole, but are too rough to speak against a hit.
            x_low, x_high, y_low, y_high = geometry.bounds
            within = min(min(x - x_low, x_high - x), min(y - y_low, y_high - y))
            active = _inside(distance, variance)
            active, possible = active * _inside(within, variance), max(active, LEAST_LIVE)
    chance = work.gaps[unsigned(min(branch["holes"] + 0.5, GAPS - 1.0))].chance
    branch["views"], branch["dz"], branch["p_active"] = 0, dz, active
    branch["p_detected"], branch["p_possible"] = chance * active, chance * possible


@inline_kernel
def view_chances(branch: np.void, view: int, lone: float, last: bool) -> tuple[float, float, float]:
    """The chances of a point, a strip and neither on a view, given what the view before gave.

    `lone` is the chance that a plane which sees a particle misses one view of two, and `last`
    says that no view with hits follows.
    """
    detected, possible = branch["p_detected"], branch["p_possible"]
    if view == 0:
        if last:
            return possible, possible * (lone if lone > 0 else 1.0), 1 - detected
        return possible, possible * (1 - lone), 1 - detected * (1 - lone)
    if branch["views"]:
        return 0.0, 1 - lone, lone
    before = 1 - detected * (1 - lone)
    return 0.0, possible * lone / before, (1 - detected) / before


@inline_kernel
def time_chi2(branch: np.void, hit: np.void, geometry: FinderGeometry) -> tuple[float, float]:
    """For flight along +z and along -z, capped; NaN if the branch or the hit has no time."""
    late, lead = hit["time"] - branch["time"], branch["lead"]
    steepness = min(branch["var_tx"] + branch["var_ty"], 1.0)
    weight = 1 / (branch["time_variance"] + geometry.time_variance + steepness * lead * lead)
    up, down = (late - lead) ** 2 * weight, (late + lead) ** 2 * weight
    return WILD_CHI2 if up > WILD_CHI2 else up, WILD_CHI2 if down > WILD_CHI2 else down


@inline_kernel
def drifted(branch: np.void, hit: np.void, side: int, is_round: bool) -> tuple[float, float]:
    """A hit's u and its variance, on side 0 or 1 of the wire if it has one."""
    drift, variance = hit["drift"] * (2 * side - 1), hit["var_u"]
    if is_round:
        slope2, doubt = branch["tu"] ** 2, min(branch["var_tu"], VAGUE)
        variance += drift * drift * doubt * (slope2 + doubt / 2)
        drift *= np.sqrt(1 + slope2)
    return hit["u"] + drift, variance


@inline_kernel
def residuals(branch: np.void, hit: np.void, u: float, var_u: float) -> tuple[float, float]:
    """A hit's chi2 against the gate, and the determinant of 2 pi its residual's covariance."""
    dz = branch["dz"] + hit["dz"]
    du, uu = u - branch["u"] - dz * branch["tu"], var_u + branch["var_u"]
    if hit["views"] != BOTH_VIEWS:
        return du * du / uu, 2 * np.pi * uu
    dv, vv = hit["v"] - branch["v"] - dz * branch["tv"], hit["var_v"] + branch["var_v"]
    uv = branch["cov_uv"]
    determinant = uu * vv - uv * uv
    chi2 = (du * du * vv - 2 * du * dv * uv + dv * dv * uu) / determinant
    return chi2, (2 * np.pi) ** 2 * determinant


@inline_kernel
def rivals_of(hit: np.void, du: float, dv: float, free: float) -> float:
    """How many hits would do as well as one at this offset from a line along z.

    Half of the prior is even in the log of the slope, and half is shared by the layer's hits.
    """
    nearer = np.pi * (du * du + dv * dv) if hit["views"] == BOTH_VIEWS else 2 * abs(du)
    local = 1 + SLOPE_EFOLDS * nearer * hit["density"]
    return 2 * local * free / (local + free)
