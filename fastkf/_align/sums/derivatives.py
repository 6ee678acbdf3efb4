"""How a hit's residual changes when its plane moves."""

from fastkf._align.sums.weight_matrix import update_of
from fastkf._fit.output.linear_model import MODEL_SIZE, QOP, STATE, TRANSPORT
from fastkf._lanes import Floats, Index, Memory, in_lanes, inline, inline_kernel
from fastkf._maths.matrix import Vector

# A plane's six parameters in the kernels: shifts in mm, and rotations about its centre in rad.
# The usual three come first, so that a job without the others leaves them out.
PARAMETERS = ("x", "y", "rz", "z", "rx", "ry")
IN_PLANE = 3


@inline_kernel
def unscattered_slopes(rows: Floats, slopes: Floats) -> None:
    """The slopes that a track would have at each row if it only bent after its first hit.

    The smoothed slopes hold the kinks, as the residuals do. With them, every gap would be stretched
    by as much as tracks scatter in it. The state at the first hit is independent of the residuals.
    """
    for axis in range(2):
        slope = rows[-1, STATE + 2 + axis]
        for k in range(len(rows) - 1, 0, -1):
            slopes[k, axis] = slope
            slope -= rows[k, TRANSPORT + 5 * (2 + axis) + 4] * rows[k - 1, QOP]  # bending is linear
        slopes[0, axis] = slope


@inline
def residual_derivatives(
    model: Memory, row: Index, view: Index, slope: Vector, surface: Vector
) -> Vector:
    """By `PARAMETERS`. `surface` is the plane's centre and slopes: x, y, dz/dx and dz/dy.

    The point that is hit moves by d = shift + rotation x lever, which adds h (d_xy - slope d_z).
    """
    x, y = (in_lanes(model)[row * MODEL_SIZE + STATE + i] for i in range(2))
    along_x, along_y = update_of(model, row, view).direction[:2]
    along_z = -(along_x * slope[0] + along_y * slope[1])
    x, y = x - surface[0], y - surface[1]
    z = surface[2] * x + surface[3] * y
    return (
        along_x,
        along_y,
        x * along_y - y * along_x,
        along_z,
        y * along_z - z * along_y,
        z * along_x - x * along_z,
    )
