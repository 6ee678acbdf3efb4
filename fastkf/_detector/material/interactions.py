"""What a material does to a particle on average: energy loss, straggling and scattering.

Momenta and masses are in GeV, and every rate is per mm of path. The formulae are those of the
Particle Data Group's "Passage of particles through matter" unless a docstring names others.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fastkf._constants import HIGHLAND_ENERGY, HIGHLAND_SLOPE, ROSSI_ENERGY
from fastkf._detector.material.material import Material
from fastkf._lanes import Floats

ELECTRON_MASS = 0.51099895e-3  # GeV
FINE_STRUCTURE = 1 / 137.035999
BETHE_K = 0.307075e-4  # 4 pi N_A r_e^2 m_e, in GeV/mm at 1 g/cm3 and Z/A = 1
PLASMA_ENERGY = 28.816  # eV at 1 g/cm3 and Z/A = 1
SCREENING = 183.0  # the constant in the radiation logarithm of a Thomas-Fermi atom
PHOTONUCLEAR = 0.33e-7  # the muon's b in 1/mm at 1 g/cm3; within 10% from 7 GeV to 1 TeV in iron
LEAST_BETA_GAMMA = (
    0.05  # beta gamma; Bethe's formula fails below it, and the range left is under 0.1 mm
)

_SQRT_E = math.sqrt(math.e)


class Loss(NamedTuple):
    """The energy lost per mm: its mean in GeV and its variance in GeV^2."""

    mean: Floats
    variance: Floats


def scattering_energy(radiation_lengths: float) -> float:
    """E in GeV in var(angle) = (E / beta p)^2 x / X0: Highland's, until it meets Rossi's."""
    thickness = max(radiation_lengths, 1e-5)
    return min(HIGHLAND_ENERGY * (1 + HIGHLAND_SLOPE * math.log(thickness)), ROSSI_ENERGY)


def max_transfer(mass: float, momentum: Floats) -> Floats:
    """The most energy that one collision can give an electron."""
    energy = np.hypot(momentum, mass)
    invariant = mass**2 + 2 * energy * ELECTRON_MASS + ELECTRON_MASS**2
    return 2 * ELECTRON_MASS * momentum**2 / invariant


def _sternheimer_peierls(material: Material) -> tuple[float, ...]:
    """The density effect's parameters from the general rules of Sternheimer and Peierls (1971)."""
    plasma = PLASMA_ENERGY * math.sqrt(material.density * material.z_over_a)
    c = 2 * math.log(material.mean_excitation / plasma) + 1
    if material.density < 0.01:  # a gas
        x0 = 0.326 * c - 2.5 if c > 13.804 else min(max(1.6 + 0.2 * (c - 9.75), 1.6), 2.0)
        x1 = max(4.0 if c < 12.25 else 5.0, x0 + 1)
    elif material.mean_excitation < 100:
        x0, x1 = max(0.2, 0.326 * c - 1.0), 2.0
    else:
        x0, x1 = max(0.2, 0.326 * c - 1.5), 3.0
    return (c - 2 * math.log(10) * x0) / (x1 - x0) ** 3, 3.0, x0, x1, c, 0.0


def density_effect(material: Material, beta_gamma: Floats) -> Floats:
    a, k, x0, x1, c, delta0 = material.sternheimer or _sternheimer_peierls(material)
    x = np.log10(beta_gamma)
    above = 2 * math.log(10) * x - c + a * np.maximum(x1 - x, 0) ** k
    return np.where(x < x0, delta0 * 10 ** (2 * (x - x0)), above)


def ionisation(material: Material, mass: float, momentum: Floats) -> Loss:
    """Bethe's mean loss with the density effect, and Bohr's variance, for spin 1/2."""
    momentum = np.maximum(momentum, LEAST_BETA_GAMMA * mass)
    energy = np.hypot(momentum, mass)
    beta2, beta_gamma = (momentum / energy) ** 2, momentum / mass
    most = max_transfer(mass, momentum)
    xi = BETHE_K / 2 * material.density * material.z_over_a / beta2
    logarithm = np.log(2 * ELECTRON_MASS * beta_gamma**2 * most)
    logarithm -= 2 * math.log(1e-9 * material.mean_excitation)
    spin = (most / energy) ** 2
    # Knock-on electrons radiate (Kelner, Kokoulin and Petrukhin, 1997): 2% more at 100 GeV.
    recoil = np.log1p(2 * most / ELECTRON_MASS)
    radiated = FINE_STRUCTURE / (2 * math.pi) * (np.log(2 * energy / mass) - recoil / 3) * recoil**2
    bracket = logarithm - 2 * beta2 - density_effect(material, beta_gamma) + spin / 4 + radiated
    return Loss(xi * np.maximum(bracket, 1.0), xi * most * (1 - beta2 / 2 + spin / 6))


def collision_loss_of_electrons(material: Material, momentum: Floats) -> Loss:
    """Moller scattering, in the form of ICRU Report 37. Half the energy is the most it can take."""
    momentum = np.maximum(momentum, LEAST_BETA_GAMMA * ELECTRON_MASS)
    energy = np.hypot(momentum, ELECTRON_MASS)
    beta2, tau = (momentum / energy) ** 2, energy / ELECTRON_MASS - 1
    xi = BETHE_K / 2 * material.density * material.z_over_a / beta2
    bracket = np.log((tau * ELECTRON_MASS / (1e-9 * material.mean_excitation)) ** 2 * (1 + tau / 2))
    bracket += (1 - beta2) * (1 + tau**2 / 8 - (2 * tau + 1) * math.log(2))
    bracket -= density_effect(material, momentum / ELECTRON_MASS)
    return Loss(xi * np.maximum(bracket, 1.0), xi * tau * ELECTRON_MASS / 2)


def _nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _bremsstrahlung(material: Material, mass: float, energy: Floats, v: Floats) -> Floats:
    """The shape of v dN/dv: Kelner, Kokoulin and Petrukhin (1995)."""
    radius = SCREENING / material.z ** (1 / 3) / ELECTRON_MASS
    nucleus = 1.54 * (material.z / material.z_over_a) ** 0.27
    least = mass**2 * v / (2 * energy * (1 - v))
    logarithm = np.log(radius * mass / (1 + least * _SQRT_E * radius))
    logarithm -= np.log(nucleus / (1 + least * (nucleus * _SQRT_E - 2) / mass))
    shape = 4 / 3 * (1 - v) + v**2
    return 4 * (ELECTRON_MASS / mass) ** 2 * shape * np.maximum(logarithm, 0)


def _pair_production(material: Material, mass: float, energy: Floats, v: Floats) -> Floats:
    """The shape of v dN/dv: Kokoulin and Petrukhin's (1971) electron term."""
    nodes, weights = _nodes(6)
    energy, v = energy[..., None], v[..., None]
    reach = np.maximum(1 - 6 * mass**2 / (energy**2 * (1 - v)), 0)
    reach = reach * np.sqrt(np.maximum(1 - 4 * ELECTRON_MASS / (energy * v), 0))
    rho2 = (reach * nodes) ** 2
    beta = v**2 / (2 * (1 - v))
    xi = (mass * v / (2 * ELECTRON_MASS)) ** 2 * (1 - rho2) / (1 - v)
    shape = ((2 + rho2) * (1 + beta) + xi * (3 + rho2)) * np.log1p(1 / xi)
    shape += (1 - rho2 - beta) / (1 + xi) - (3 + rho2)
    y = 5 - rho2 + 4 * beta * (1 + rho2)
    y /= 2 * (1 + 3 * beta) * np.log(3 + 1 / xi) - rho2 - 2 * beta * (2 - rho2)
    size, cube_root = (1 + xi) * (1 + y), material.z ** (1 / 3)
    unscreened = 2 * ELECTRON_MASS * _SQRT_E * size / (energy * v * (1 - rho2))
    logarithm = np.log(np.sqrt(size) / (cube_root / SCREENING + unscreened))
    logarithm -= np.log1p((1.5 * ELECTRON_MASS * cube_root / mass) ** 2 * size) / 2
    integrand = 4 * FINE_STRUCTURE / (3 * math.pi) * (1 - v) * shape * np.maximum(logarithm, 0)
    return np.asarray((reach * integrand) @ weights)


def radiation_spectrum(material: Material, mass: float, energy: Floats, v: Floats) -> Floats:
    """v dN/dv per mm for bremsstrahlung and pairs, v being the share of the energy lost."""
    # alpha r_e^2 Z (Z + 1) atoms per volume.
    factor = FINE_STRUCTURE * BETHE_K / (4 * math.pi * ELECTRON_MASS)
    factor *= material.density * material.z_over_a * (material.z + 1)
    arguments = material, mass, energy, v
    return factor * (_bremsstrahlung(*arguments) + _pair_production(*arguments))


def radiation(material: Material, mass: float, momentum: Floats) -> Loss:
    """Bremsstrahlung and pair production."""
    energy = np.hypot(momentum, mass)
    nodes, weights = _nodes(24)
    most = (1 - mass / energy)[..., None]
    # Pairs take little energy each, so the nodes crowd towards v = 0.
    v, dv = np.maximum(most * nodes**4, 1e-12), most * 4 * nodes**3 * weights
    share = radiation_spectrum(material, mass, energy[..., None], v) * dv
    return Loss(energy * np.sum(share, axis=-1), energy**2 * np.sum(share * v, axis=-1))


def loss_above(material: Material, mass: float, momentum: Floats, cap: float) -> Floats:
    """What the mean loss would fall by if no collision took more than `cap` of the energy.

    The mass and momentum are in GeV, and the result in GeV/mm.
    """
    momentum = momentum[..., None]
    energy, (nodes, weights) = np.hypot(momentum, mass), _nodes(12)
    beta2, most = (momentum / energy) ** 2, max_transfer(mass, momentum) / energy

    def excess(spectrum: Callable[[Floats], Floats], highest: Floats) -> Floats:
        span = np.maximum(highest - cap, 0)
        v = cap + span * nodes**2
        return np.asarray((energy * spectrum(v) * (1 - cap / v) * span * 2 * nodes) @ weights)

    xi = BETHE_K / 2 * material.density * material.z_over_a / (beta2 * energy)
    knock_on = excess(lambda v: xi * (1 / v - beta2 / most + v / 2), most)
    radiated = excess(partial(radiation_spectrum, material, mass, energy), 1 - mass / energy)
    return knock_on + radiated


def energy_loss(material: Material, mass: float, momentum: Floats) -> Loss:
    """Ionisation, radiation and photonuclear loss together, in GeV/mm and GeV^2/mm."""
    ionised, radiated = ionisation(material, mass, momentum), radiation(material, mass, momentum)
    # Photonuclear loss sets in at about 1 GeV.
    nuclear = PHOTONUCLEAR * material.density * np.maximum(momentum - 1.0, 0)
    return Loss(ionised.mean + radiated.mean + nuclear, ionised.variance + radiated.variance)
