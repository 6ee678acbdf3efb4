import numpy as np
import pytest
from scipy.integrate import quad
from tracks import MUON_MASS

from fastkf import InputError, Material
from fastkf._detector.material import interactions
from fastkf._detector.material.material import MATERIALS, as_material

IRON = MATERIALS["iron"]
# Muons in iron, from the tables of the PUMAS library (V. Niess, pumas-materials):
# p in GeV/c, dE/dx in MeV cm2/g, and range in g/cm2.
TABLE = [
    (0.1994, 1.555, 56.39),
    (0.4945, 1.467, 247.1),
    (1.000, 1.566, 576.5),
    (2.103, 1.697, 1248),
    (5.105, 1.853, 2929),
    (10.11, 1.974, 5535),
    (30.11, 2.214, 15040),
    (100.1, 2.778, 43120),
]


def stopping_power(momentum, material=IRON, mass=MUON_MASS):
    """In MeV cm2/g."""
    return (
        1e4 * interactions.energy_loss(material, mass, np.asarray(momentum)).mean / material.density
    )


@pytest.mark.parametrize(("momentum", "loss", "reach"), TABLE)
def test_loss_and_range_in_iron_match_the_tables(momentum, loss, reach):
    assert stopping_power(momentum) == pytest.approx(loss, rel=0.005)
    integral = quad(
        lambda p: 1e3 * p / np.hypot(p, MUON_MASS) / stopping_power(p), 0, momentum, epsrel=1e-4
    )
    assert integral[0] == pytest.approx(reach, rel=0.005)


@pytest.mark.parametrize("name", ["iron", "copper", "aluminium", "water"])
def test_the_general_density_effect_is_close_to_the_measured_one(name):
    measured, momenta = MATERIALS[name], np.geomspace(0.1, 100, 20)
    general = Material(**vars(measured) | {"sternheimer": None})
    np.testing.assert_allclose(
        stopping_power(momenta, general), stopping_power(momenta, measured), rtol=0.025
    )


def test_ionisation_depends_on_the_speed_and_not_the_mass():
    assert stopping_power(0.938, mass=0.938) == pytest.approx(stopping_power(MUON_MASS), rel=0.005)


def test_capping_collisions_takes_off_the_excess_of_the_hard_ones():
    momentum, cap = np.array(5.0), 0.1
    energy, most = np.hypot(5.0, MUON_MASS), interactions.max_transfer(MUON_MASS, momentum)
    xi = interactions.BETHE_K / 2 * IRON.density * IRON.z_over_a

    def excess(lost):
        knock_on = xi * (1 - lost / most + (lost / energy) ** 2 / 2) / lost**2 * (lost < most)
        radiated = interactions.radiation_spectrum(IRON, MUON_MASS, energy, np.array(lost / energy))
        return (lost - cap * energy) * (knock_on + radiated / lost)

    expected = quad(excess, cap * energy, energy - MUON_MASS, points=[most])[0]
    assert interactions.loss_above(IRON, MUON_MASS, momentum, cap) == pytest.approx(
        expected, rel=0.01
    )


def test_thin_detectors_scatter_as_highland_says_and_thick_ones_as_rossi():
    assert interactions.scattering_energy(0.01) == pytest.approx(0.01122, rel=1e-3)
    assert interactions.scattering_energy(500) == pytest.approx(0.0212 / np.sqrt(2), rel=1e-3)


def test_bad_materials_are_named():
    with pytest.raises(InputError, match="Did you mean 'iron'"):
        as_material("irn")
    with pytest.raises(InputError, match="density of 'foam' must be above zero"):
        Material("foam", 0, 100, 70, 6, 0.5)
