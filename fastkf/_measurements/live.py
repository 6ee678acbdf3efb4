"""Whether a plane could have given a hit at some place."""

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surfaces import distance_to_edge
from fastkf._lanes import Floats, Indices, entry_point
from fastkf._measurements.channels import NO_CHANNEL, channel_key, is_channel, is_masked
from fastkf._measurements.matching import Sensors, sensors_of


@entry_point
def _locate(sensors: Sensors, plane: int, x: Floats, y: Floats) -> tuple[Floats, Indices]:
    """How far inside the live area each point lies, and its pixel."""
    inside, keys, numbers = np.empty(len(x)), np.full(len(x), NO_CHANNEL), np.zeros(2)
    for i in range(len(x)):
        inside[i] = distance_to_edge(sensors.areas[plane], x[i], y[i])
        for view in range(sensors.planes[plane]["views"]):
            axis = sensors.axes[plane, view]
            u = (axis["true_cos"] * x[i] + axis["true_sin"] * y[i] - axis["shift"]) / axis["scale"]
            numbers[view] = np.rint((u - axis["first_strip"]) / axis["pitch"])
        if is_channel(numbers[0]) and is_channel(numbers[1]):
            keys[i] = channel_key(plane, int(numbers[0]), int(numbers[1]))
    return inside, keys


def could_fire(
    detector: Detector, plane: int, x: Floats, y: Floats, margin: Floats | float = 0.0
) -> np.ndarray:
    """Points that are `margin` mm or more inside the live area, and on no masked channel.

    A coordinate that is NaN, as it is not measured, is taken to be the plane's centre.
    """
    sensors, known = sensors_of(detector), ~(np.isnan(x) & np.isnan(y))
    x, y = (
        np.where(np.isnan(v), sensors.areas[plane][name], v) for name, v in (("x", x), ("y", y))
    )
    inside, keys = _locate(sensors, plane, x, y)
    for values, bounds in (x, detector.x_range), (y, detector.y_range):
        if bounds:
            inside = np.minimum(inside, np.minimum(values - bounds[0], bounds[1] - values))
    return known & (inside >= margin) & ~is_masked(keys, detector)
