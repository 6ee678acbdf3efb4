"""How often, and how hard, a particle collides in a material: the Monte Carlo's numbers."""

import numpy as np

from fastkf._detector.material import interactions
from fastkf._detector.material.interactions import BETHE_K, ELECTRON_MASS, FINE_STRUCTURE
from fastkf._detector.material.material import Material
from fastkf._lanes import Floats
from fastkf._simulate.transport import volumes

THOMAS_FERMI = 0.885  # an atom's radius in Bohr radii, times Z^(1/3)
NUCLEAR_RADIUS = 1.27 / 0.1973269804  # rms, in 1/GeV, times A^0.27: as in Geant4's form factor


def _kinetic_energies(mass: float) -> Floats:
    folds = np.arange(volumes.ENERGY_NODES) / volumes.NODES_PER_FOLD
    return mass * volumes.LOWEST_ENERGY * np.exp(folds)


def electron_ionisation(material: Material) -> Floats:
    """`World.collisions` for electrons."""
    kinetic = _kinetic_energies(ELECTRON_MASS)
    momentum = np.sqrt(kinetic * (kinetic + 2 * ELECTRON_MASS))
    return interactions.collision_loss_of_electrons(material, momentum).mean


def loss_tables(material: Material, mass: float) -> tuple[Floats, Floats]:
    """`World.collisions` and `World.radiation` for a heavy particle of unit charge."""
    kinetic = _kinetic_energies(mass)
    energy, momentum = kinetic + mass, np.sqrt(kinetic * (kinetic + 2 * mass))
    radiated = interactions.radiation(material, mass, momentum).mean

    edges = np.exp(-np.linspace(0, volumes.SHARE_FOLDS, volumes.SHARE_BINS + 1))
    v = (kinetic / energy)[:, None] * np.sqrt(edges[1:] * edges[:-1])
    spectrum = interactions.radiation_spectrum(material, mass, energy[:, None], v)
    # The binned spectrum is scaled to carry the mean loss exactly.
    carried = kinetic * (spectrum @ -np.diff(edges))
    scale = np.divide(radiated, carried, out=np.zeros_like(carried), where=carried > 0)
    total = interactions.energy_loss(material, mass, momentum).mean
    return total - scale * carried, spectrum * scale[:, None]


def constants(material: Material, charge: int) -> list[float]:
    """What adds up in a mixture. The atom's sizes are weighted by the scattering, as Moliere's."""
    electrons = BETHE_K / 2 * charge**2 * material.density * material.z_over_a
    coulomb = 2 * ELECTRON_MASS * electrons * (material.z + 1)
    screening = 1.13 * (FINE_STRUCTURE * ELECTRON_MASS * material.z ** (1 / 3) / THOMAS_FERMI) ** 2
    nucleus = (NUCLEAR_RADIUS * (material.z / material.z_over_a) ** 0.27) ** 2 / 12
    sizes = screening, (charge * material.z * FINE_STRUCTURE) ** 2, nucleus
    return [1 / material.radiation_length, electrons, coulomb, *(coulomb * np.log(sizes))]
