"""A detector and the user's options, turned into what the fit's kernel takes."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._errors import InputError
from fastkf._fit.geometry import FitGeometry, fit_geometry
from fastkf._fit.inputs import ONE_VIEW, Options, Setup
from fastkf._fit.prepare.projection import measured_axis
from fastkf._fit.thresholds import PRIOR_WIDTH, WIDEST_SEED_PRIORS
from fastkf._lanes import Memory
from fastkf._lanes.decorators import KnownTypes
from fastkf._noise.methods import Eig, Paper
from fastkf._options import OPTIONS
from fastkf._propagation.step_noise import Solver

DEFAULT_MOMENTUM = 1.0  # GeV, for a straight track if the user gives none
UNMEASURABLE = 4.0  # 1/GeV: the error of q/p that makes a track straight if the user gives none
ROBUST_TOLERANCE = 0.5  # an outlier changes the seed, and the result should not show it
MM_PER_METRE = 1000.0
# What float32 can serve, as the most that a length may be in units of the finest hit error.
LEG_IN_SIGMAS = 5e4  # a leg's end then errs by 0.003 sigma at most
SCATTER_IN_SIGMAS = 100.0  # at 1 GeV/c; Q has to stay positive for a twentieth of that
COARSEST_IN_SIGMAS = 30.0  # another hit's error: the seed loses the digits of its square
ROBUST_LEG_IN_SIGMAS = 100.0  # the annealing seed's residuals lose twice the digits
TRACK_IN_SIGMAS = 1e5  # for the filter too, whose positions count from the track's end


class Plan(NamedTuple):
    """Each setup has more digits than the one before, and redoes the tracks that need them."""

    setups: tuple[Setup, ...]
    solver: Solver
    machine_code: KnownTypes
    projection: tuple[float, float] | None  # the one view that the planes measure, if they have one
    with_model: bool = False  # for alignment: a robust fit keeps its linear model


class FinestErrors(NamedTuple):
    """The smallest hit errors in mm that float32 can serve, for each stage and those above it."""

    propagation: float
    seed: float
    filter: float


def _finest_errors(geometry: FitGeometry, robust: bool) -> FinestErrors:
    axes, z = geometry.layout.axes, geometry.layout.stations["z"]
    propagation = geometry.widest_kink / SCATTER_IN_SIGMAS
    if geometry.narrow_stereo or geometry.layout.has_tilts:
        return FinestErrors(propagation, math.inf, math.inf)
    seed = max(
        geometry.longest_gap / (ROBUST_LEG_IN_SIGMAS if robust else LEG_IN_SIGMAS),
        geometry.widest_scatter / SCATTER_IN_SIGMAS,
        float(axes["sigma"].max()) / COARSEST_IN_SIGMAS,
    )
    return FinestErrors(propagation, seed, max(seed, float(z[-1] - z[0]) / TRACK_IN_SIGMAS))


def _setups(geometry: FitGeometry, options: Options, may_be_single: bool) -> tuple[Setup, ...]:
    """The precisions that the detector allows, from the lowest."""
    layout, medium = geometry.layout, geometry.medium
    finest = layout.axes["precision"].max() ** -0.5
    limits = _finest_errors(geometry, options.robust or options.drift)
    options = options._replace(widest_seed_prior=WIDEST_SEED_PRIORS[bool(finest >= limits.seed)])
    one_view = (layout.planes["views"] == 1).all() and not options.one_projection
    stereo = ONE_VIEW if one_view else geometry.stereo
    double = Setup(layout, medium, medium.cells, options, np.empty(0), stereo)
    coarse = medium._replace(cells=medium.cells.astype(np.float32))

    def setup(limit: float, seed_cells: Memory, **changes: Any) -> Setup:
        changed = options._replace(finest_precision=limit**-2 if limit else math.inf, **changes)
        return double._replace(medium=coarse, seed_cells=seed_cells, options=changed)

    setups = []
    if finest >= limits.filter and may_be_single:
        single = setup(limits.filter, coarse.cells, retry=False)
        setups.append(single._replace(like=np.empty(0, np.float32)))
    if medium.field.values.any():  # with no field the fit is exact: keep it so
        if finest >= limits.seed:
            setups.append(setup(limits.seed, coarse.cells))
        elif finest >= limits.propagation:
            steepest = LEG_IN_SIGMAS / geometry.longest_gap, LEG_IN_SIGMAS * geometry.least_angle
            setups.append(setup(limits.propagation, medium.cells, steepest=steepest))
    return (*setups, double)


def _for_kernels(name: str, value: Any) -> Any:
    choices = OPTIONS[name].choices
    return choices.index(value) if choices else value


def make_plan(detector: Detector, particle: Particle, chosen: Mapping[str, Any]) -> Plan:
    if chosen["find"]:  # the finder gives each track's hits in the order of flight
        chosen = {**chosen, "direction": "order"}
    choices = tuple((name, value) for name, value in chosen.items() if name != "particle")
    return _plan(detector, particle, choices)


@functools.lru_cache(maxsize=8)  # for `fastkf.fit` in an event loop
def _plan(detector: Detector, particle: Particle, choices: tuple[tuple[str, Any], ...]) -> Plan:
    chosen = dict(choices)
    if chosen["range"] and particle._radiates:
        raise InputError("an electron showers, and has no range to add to its fit")
    if chosen["scattering"] and chosen["noise"] == "none":
        raise InputError("with the noise method 'none' there is no scattering to measure")
    geometry = fit_geometry(detector, particle)
    layout, field = geometry.layout, geometry.medium.field.values
    momentum = chosen["momentum"] and chosen["momentum"] / particle.charge
    drift, projection = bool(layout.planes["drift"].any()), measured_axis(detector)
    options = Options(
        **{name: _for_kernels(name, chosen[name]) for name in Options._fields if name in OPTIONS},
        may_stop=not (chosen["truncated"] or particle._radiates),
        radiates=particle._radiates,
        drift=drift,
        one_projection=projection is not None,
        per_hit=chosen["smooth"] or chosen["robust"] or particle._radiates or drift,
        retry=True,
        softer=not chosen["scattering"] and chosen["noise"] != "none",
        scan=field.shape[-1] > 2 and bool(field[..., 2].any()),
        narrow_stereo=geometry.narrow_stereo,
        seed_rounds=2 if geometry.narrow_stereo or geometry.depends_on_course else 1,
        charge=float(particle.charge),
        assumed_momentum=momentum or DEFAULT_MOMENTUM,
        straight_above=1 / momentum if momentum else UNMEASURABLE,
        may_be_lost=chosen["noise"] != "none",
        finest_precision=math.inf,
        steepest=(math.inf, 0.0),
        prior_width=PRIOR_WIDTH,
        widest_seed_prior=WIDEST_SEED_PRIORS[0],
        tolerance=ROBUST_TOLERANCE if chosen["robust"] or chosen["scattering"] else 1.0,
    )
    solvers: dict[str, Eig | Paper] = {"eig": Eig(), "paper": Paper(MM_PER_METRE)}
    solver = solvers.get(chosen["noise"])
    # Smoothed covariances are differences of large numbers, and the solvers are float64.
    may_be_single = chosen["precision"] == "single" and not options.per_hit and solver is None
    return Plan(_setups(geometry, options, may_be_single), solver, KnownTypes(), projection)
