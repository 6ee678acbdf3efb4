"""Physical constants that several subjects share."""

import math

KAPPA = 0.299792458e-3  # GeV/c per T mm
LIGHT_SPEED = 299.792458  # mm/ns

# Multiple scattering, from the Particle Data Group's "Passage of particles through matter".
HIGHLAND_ENERGY, HIGHLAND_SLOPE = 0.0136, 0.038  # GeV; per unit of ln(x z^2 / X0 beta^2)
ROSSI_ENERGY = 0.51099895e-3 * math.sqrt(2 * math.pi * 137.035999)  # 15.0 MeV: the full variance
