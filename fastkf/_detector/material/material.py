"""Materials, and the ones that are built in."""

from dataclasses import dataclass

from fastkf._checks import number, numbers, settle
from fastkf._errors import unknown


@dataclass(frozen=True)
class Material:
    """What scattering and energy loss depend on.

    Args:
        name: A label.
        density: In g/cm3.
        radiation_length: In mm.
        mean_excitation: In eV.
        z: The atomic number; for a compound, averaged over its electrons.
        z_over_a: Z/A, in mol/g.
        sternheimer: The density effect's (a, k, x0, x1, C, delta0). Without it they follow from the
            other numbers.
    """

    name: str
    density: float
    radiation_length: float
    mean_excitation: float
    z: float
    z_over_a: float
    sternheimer: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for key in "density", "radiation_length", "mean_excitation", "z", "z_over_a":
            value = number(f"{key} of {self.name!r}", getattr(self, key), positive=True)
            settle(self, **{key: value})
        if self.sternheimer is not None:
            settle(self, sternheimer=numbers(f"sternheimer of {self.name!r}", self.sternheimer, 6))


# Sternheimer, Berger and Seltzer (1984), as the Particle Data Group tabulates them.
_IRON = (0.14680, 2.9632, -0.0012, 3.1531, 4.2911, 0.12)
_COPPER = (0.14339, 2.9044, -0.0254, 3.2792, 4.4190, 0.08)
_ALUMINIUM = (0.08024, 3.6345, 0.1708, 3.0127, 4.2395, 0.12)
_WATER = (0.09116, 3.4773, 0.2400, 2.8004, 3.5017, 0.0)

# The first seven are Geant4 11.4's; the others are the Particle Data Group's.
MATERIALS = {
    material.name: material
    for material in (
        Material("iron", 7.874, 17.575, 286.0, 26, 0.46557, _IRON),
        Material("glass", 2.32, 116.58, 139.2, 10.8, 0.49930),
        Material("graphite", 2.21, 193.20, 81.0, 6, 0.49955),
        Material("copper", 8.96, 14.356, 322.0, 29, 0.45636, _COPPER),
        Material("aluminium", 2.699, 88.963, 166.0, 13, 0.48181, _ALUMINIUM),
        Material("polystyrene", 1.06, 413.13, 68.7, 5.29, 0.53768),
        Material("air", 0.001205, 303921.0, 85.7, 7.36, 0.49919),
        Material("beryllium", 1.848, 352.8, 63.7, 4, 0.44384),
        Material("silicon", 2.329, 93.70, 173.0, 14, 0.49848),
        Material("tungsten", 19.30, 3.504, 727.0, 74, 0.40252),
        Material("lead", 11.35, 5.612, 823.0, 82, 0.39575),
        Material("argon", 0.001662, 117600.0, 188.0, 18, 0.45059),
        Material("liquid-argon", 1.396, 140.0, 188.0, 18, 0.45059),
        Material("water", 1.0, 360.8, 79.7, 6.6, 0.55509, _WATER),
        Material("concrete", 2.3, 115.5, 135.2, 11.1, 0.50274),
        Material("rock", 2.65, 100.2, 136.4, 11, 0.5),
        Material("vacuum", 1e-20, 1e24, 19.2, 1, 0.99),
    )
}


def as_material(material: str | Material) -> Material:
    if isinstance(material, Material):
        return material
    name = str(material).lower().replace("aluminum", "aluminium")
    if name not in MATERIALS:
        raise unknown("material", material, MATERIALS)
    return MATERIALS[name]
