"""Mass hypotheses. Every particle has unit charge."""

from dataclasses import dataclass

from fastkf._errors import unknown
from fastkf._model.checks import number, settle


@dataclass(frozen=True)
class Particle:
    """A singly charged particle much heavier than the electron; `mass` in GeV."""

    name: str
    mass: float

    def __post_init__(self) -> None:
        settle(self, mass=number("a particle's mass", self.mass, positive=True))


# Masses from the Particle Data Group.
PARTICLES = {
    particle.name: particle
    for particle in (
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
