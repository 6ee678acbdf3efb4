"""F' and dq of a track in a material, for use with another fitter."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fastkf._constants import ROSSI_ENERGY
from fastkf._detector.field.lookup import LocalField
from fastkf._detector.material.material import Material, as_material
from fastkf._detector.particle import Particle, as_particle
from fastkf._errors import InputError
from fastkf._lanes import Real
from fastkf._maths.matrix import Matrix
from fastkf._propagation.medium import stopping_curves
from fastkf._propagation.motion import Stopping, jacobian, noise_rate, slope_variance, straggling
from fastkf._propagation.tables import curve_nodes, tabulate


def _components(name: str, values: ArrayLike, *shape: int) -> np.ndarray:
    """The array with its trailing axes, which must have this shape, moved to the front."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {values!r:.80}") from None
    if array.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{name} must have the shape (..., {wanted}), not {array.shape}")
    return np.moveaxis(array, range(-len(shape), 0), range(len(shape)))


def noise_inputs(
    state: ArrayLike,
    material: str | Material,
    field: ArrayLike,
    *,
    gradient: ArrayLike | None = None,
    direction: ArrayLike = 1,
    particle: str | Particle = "muon",
) -> tuple[np.ndarray, np.ndarray]:
    """F' and dq, each (..., 5, 5) and per mm of z, as the fitter uses them in thick material.

    Args:
        state: Of shape (..., 5): (x, y, tx, ty, q/p) in mm and GeV.
        material: A built-in material's name, or a `Material`.
        field: Of shape (..., 3), in T.
        gradient: Of shape (..., 3, 2): the field's derivatives by x and y in T/mm; zero by default.
        direction: The sign of pz.
        particle: A name, or a `Particle`.
    """
    medium, hypothesis = as_material(material), as_particle(particle)
    mass = hypothesis.mass / hypothesis.charge
    x, y, tx, ty, qop = _components("state", state, 5)
    slopes = _components("gradient", np.zeros((3, 2)) if gradient is None else gradient, 3, 2)
    value = _components("field", field, 3)
    local = LocalField(tuple(value), tuple(slopes[:, 0]), tuple(slopes[:, 1]), d_dz=())
    flight = np.asarray(direction, float)
    if not (np.abs(flight) == 1).all():
        raise InputError("direction must be +1 or -1")
    shapes = [np.shape(item) for item in (qop, value[0], slopes[0, 0], flight)]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"state, field, gradient and direction do not broadcast: {shapes}"
        ) from None

    curve = tabulate(*stopping_curves(medium, hypothesis)).astype(float)
    row = np.searchsorted(curve_nodes()[1:-1], np.abs(qop), "right")
    stopping, secant = Stopping(*np.moveaxis(curve[row], -1, 0)), np.sqrt(1 + tx * tx + ty * ty)
    # The equations of motion take NumPy arrays as they take lanes.
    f_prime = jacobian((x, y, tx, ty, qop), secant, cast(Real, flight), local, stopping)
    dq = noise_rate(
        slope_variance(tx, ty, qop, secant, mass),
        ROSSI_ENERGY**2 / medium.radiation_length,
        straggling(qop, secant, stopping),
    )

    def stacked(matrix: Matrix) -> np.ndarray:
        elements = [
            np.broadcast_to(np.asarray(element), batch) for row in matrix for element in row
        ]
        return np.stack(elements, axis=-1).reshape(*batch, 5, 5)

    return stacked(f_prime), stacked(dq)
