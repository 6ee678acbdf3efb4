"""Random scattering and energy loss over one step, from the cross-sections of single collisions.

Collisions form a Poisson process. If N(x) of them are expected above the size x, the k-th largest
has N(x) = a sum of k exponential numbers. The largest few are drawn in that way, one by one, and
the many below the last of them add up to a Gaussian. The cut between the two adapts itself to
the step, so the result over a slab does not depend on how the slab is cut up.
"""

import math
from typing import NamedTuple

from fastkf._lanes import (
    Lanes,
    Memory,
    Real,
    dense,
    exp,
    in_lanes,
    log,
    maximum,
    sqrt,
    to_index,
    where,
)
from fastkf._simulate.transport.draws import Draws
from fastkf._simulate.transport.volumes import SHARE_BINS, SHARE_FOLDS, Volume, World

SINGLE_SCATTERINGS = 2
SINGLE_KNOCK_ONS = 3
SINGLE_PHOTONS = 3  # of an electron; the rest carry 0.05% of the loss in its longest step
LEAST_XI = 1e-20  # GeV; keeps a vacuum's numbers within single precision
COULOMB_CORRECTION = 3.76 / 1.13  # Moliere's, to the screening angle


class Motion(NamedTuple):
    """In GeV, but for beta^2."""

    kinetic: Real
    energy: Real
    momentum: Lanes
    beta2: Real


def motion_of(kinetic: Real, mass: Real) -> Motion:
    energy, squared = kinetic + mass, kinetic * (kinetic + 2 * mass)
    return Motion(kinetic, energy, sqrt(squared), squared / (energy * energy))


def scattering(volume: Volume, motion: Motion, length: Lanes, draws: Draws) -> tuple[Lanes, Lanes]:
    """The momentum in GeV that the step adds along two axes across the flight.

    Screened Rutherford scattering, dN/dq^2 = strength / (q^2 + screening)^2, times the squared
    form factor of an exponential nucleus, 1 / (1 + q^2 <r^2> / 12)^4.
    """
    slowness = 1 / motion.beta2
    strength = volume.coulomb * length * slowness
    screening = volume.screening * (1 + COULOMB_CORRECTION * volume.charge * slowness)
    kick: tuple[Real, Real] = (0.0, 0.0)
    expected: Real = 0.0
    for _ in range(SINGLE_SCATTERINGS):
        expected = expected + draws.exponential()
        transfer = maximum(strength / expected - screening, 0.0)
        dipole = 1 + volume.nucleus * transfer
        happens = draws.uniform() * (dipole * dipole) * (dipole * dipole) < 1
        single = draws.on_circle(where(happens, sqrt(transfer), 0.0))
        kick = (kick[0] + single[0], kick[1] + single[1])
    # The sum of q^2 below the last transfer. To first order the form factor lowers that limit.
    limit = transfer / (screening * (1 + 4 * volume.nucleus * transfer))
    rest = strength * maximum(log(1 + limit) - limit / (1 + limit), 0.0)
    soft = draws.normal_pair(rest / 2)
    return kick[0] + soft[0], kick[1] + soft[1]


def collision_loss(
    world: World, volume: Volume, motion: Motion, length: Lanes, mean: Lanes, draws: Draws
) -> Lanes:
    """The energy in GeV lost to electrons, which averages to `mean`.

    Knock-on electrons follow dN/dT = xi / T^2 (1 - beta^2 T / Tmax + T^2 / 2 E^2). An electron
    gives at most half of its energy, as the faster of the two is taken to be itself.
    """
    electron, beta2 = world.electron_mass, motion.beta2
    invariant = world.mass * world.mass + electron * (2 * motion.energy + electron)
    most: Real = 2 * electron * motion.momentum * motion.momentum / invariant
    spin: Real = most * most / (2 * motion.energy * motion.energy)
    xi = maximum(volume.electrons * length / beta2, LEAST_XI)
    if world.radiation is None:  # Moller's spectrum is 1 / T^2 but for its far end
        most, spin, beta2 = motion.kinetic / 2, 0.0, dense(0.0, beta2)
    scale = most / xi
    hard: Real = 0.0
    expected: Real = 0.0
    for _ in range(SINGLE_KNOCK_ONS):
        expected = expected + draws.exponential()
        share = 1 / (1 + expected * scale)  # T / Tmax
        happens = draws.uniform() < 1 + share * (spin * share - beta2)
        hard = hard + where(happens, share * most, 0.0)
    above = xi * (spin / 2 * (1 - share * share) - beta2 * (1 - share) - log(share))
    variance = xi * most * share * (1 + share * (spin * share / 3 - beta2 / 2))
    return hard + maximum(mean - above + draws.normal_pair(variance)[0], 0.0)


def radiative_loss(
    spectra: Memory, row: Lanes, motion: Motion, length: Lanes, draws: Draws
) -> Lanes:
    """The energy in GeV lost to a photon or a pair: one size is proposed, and seldom taken."""
    depth = draws.uniform()
    rate = in_lanes(spectra)[row * SHARE_BINS + to_index(depth * SHARE_BINS)]
    chance = rate * length * SHARE_FOLDS
    # A chance above 1, at many TeV, stands for several emissions.
    loss = motion.kinetic * exp(-SHARE_FOLDS * depth) * maximum(chance, 1.0)
    return where(draws.uniform() < chance, loss, 0.0)


def bethe_heitler(thickness: Lanes, draws: Draws) -> Lanes:
    """The share z of its energy that an electron keeps after `thickness` radiation lengths.

    -ln z has a gamma distribution of shape a = thickness / ln 2. That is the sum over photons of
    E exp(-t / a), with each E exponential and the t a Poisson process.
    """
    rate = -math.log(2) / maximum(thickness, 1e-30)
    arrival = draws.exponential()
    total = draws.exponential() * exp(arrival * rate)
    for _ in range(SINGLE_PHOTONS - 1):
        arrival = arrival + draws.exponential()
        total = total + draws.exponential() * exp(arrival * rate)
    return exp(-total)
