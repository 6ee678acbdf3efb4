"""Hypotheses of a particle's mass and the size of its charge."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from fastkf._checks import number, settle
from fastkf._errors import InputError, unknown

HEAVIEST_NUCLEUS = 118


@dataclass(frozen=True)
class Particle:
    """A kind of charged particle.

    Args:
        name: A label.
        mass: In GeV.
        charge: The size of the charge, in units of the proton's.
    """

    name: str
    mass: float
    charge: int = 1

    def __post_init__(self) -> None:
        settle(self, mass=number("a particle's mass", self.mass, positive=True))
        charge = number("a particle's charge", self.charge)
        if charge % 1 or not 1 <= charge <= HEAVIEST_NUCLEUS:
            raise InputError(
                "a particle's charge is its size without the sign, a whole number from 1 to "
                f"{HEAVIEST_NUCLEUS}, not {self.charge!r}"
            )
        settle(self, charge=int(charge))

    @property
    def _radiates(self) -> bool:
        """Whether it is as light as an electron, so that its photons follow Bethe and Heitler."""
        return self.mass < 2 * PARTICLES["electron"].mass

    def _describe(self) -> dict[str, Any]:
        """The arguments that make this particle, without a charge of 1."""
        description = dataclasses.asdict(self)
        if self.charge == 1:
            del description["charge"]
        return description


# Masses from the Particle Data Group.
PARTICLES = {
    particle.name: particle
    for particle in (
        Particle("electron", 0.00051099895),
        Particle("muon", 0.1056583755),
        Particle("pion", 0.13957039),
        Particle("kaon", 0.493677),
        Particle("proton", 0.93827209),
    )
}


def as_particle(particle: str | Particle) -> Particle:
    if isinstance(particle, Particle):
        return particle
    if str(particle).lower() not in PARTICLES:
        raise unknown("particle", particle, PARTICLES)
    return PARTICLES[particle.lower()]
