"""The measurement of a usual hit, worked out in advance for each plane and view.

A usual hit is sound, and has its plane's error. Readouts measure any other step by step.
"""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._lanes import Index, Real, Structs, field_of, in_lanes, inline
from fastkf._measurements.table import MEASUREMENT, PRECISIONS

# The rules come in three sections: for hits of all their plane's views, of view 0 and of view 1.
# Each starts with one that holds for no hit, and then has one for each plane.
NO_RULE = 0

# A hit's values and precisions, as one vector, are `constant` + x `per_x` + y `per_y`. For a hit of
# one view, x stands for its u.
RULE = np.dtype(
    [
        ("constant", "f8", (4,)),
        ("per_x", "f8", (4,)),
        ("per_y", "f8", (4,)),
        ("ending", "i8"),  # the bytes of a MEASUREMENT from its `drift` on
        ("views", "i8"),  # 0 if no hit is usual
        ("z", "f8"),  # as in SENSOR, but NaN on a tilted plane
        ("single_z", "f8"),
        ("window", "f8"),
        ("first_strip", "f8"),  # as in VIEW
        ("pitch", "f8"),
    ]
)


def _for_points(axes: Structs) -> Structs:
    rules = np.zeros(len(axes), RULE)
    rules["constant"], rules["views"] = np.hstack([axes["shift"], axes["precision"]]), BOTH_VIEWS
    rules["per_x"][:, :2] = axes["scale"] * axes["cos"]
    rules["per_y"][:, :2] = axes["scale"] * axes["sin"]
    return rules


def _for_view(axes: Structs, view: int) -> Structs:
    rules, axis = np.zeros(len(axes), RULE), axes[:, view]
    rules["constant"][:, view], rules["constant"][:, 2 + view] = axis["shift"], axis["precision"]
    rules["per_x"][:, view], rules["views"] = axis["scale"], 1 << view
    rules["first_strip"], rules["pitch"] = axis["first_strip"], axis["pitch"]
    return rules


def make_rules(planes: Structs, axes: Structs) -> Structs:
    """From the tables of SENSOR and VIEW."""
    first, second = _for_view(axes, 0), _for_view(axes, 1)
    rules = np.stack([np.where(planes["views"] == 2, _for_points(axes), first), first, second])
    sound = (axes["precision"] > PRECISIONS[0]) & (axes["precision"] < PRECISIONS[1])
    rules["views"] *= rules["views"] & ~(sound @ [1, 2]) == 0

    ending = np.zeros(rules.shape, MEASUREMENT)
    ending["plane"], ending["views"] = np.arange(len(planes)), rules["views"]
    rules["ending"] = ending.view(np.int64).reshape(*rules.shape, -1)[..., -1]
    rules["z"] = np.where(planes["extent"] > 0, np.nan, planes["z"])
    rules["single_z"], rules["window"] = planes["single_z"], planes["window"]
    return np.hstack([np.zeros((len(rules), 1), RULE), rules]).ravel()


@inline
def apply_rule(rules: Structs, rule: Index, x: Real, y: Real, table: Structs, row: Index) -> None:
    """Fill the row, but for its `dz` and `time`."""
    numbers, size = in_lanes(rules).reinterpreted(float), MEASUREMENT.itemsize // 8
    constant, per_x, per_y = (numbers.span(rule * (RULE.itemsize // 8), 4, at) for at in (0, 4, 8))
    vector = constant + per_x * x + per_y * y
    in_lanes(table).reinterpreted(float).store(row * size, vector)
    (ending,) = field_of(rules, rule, "ending")
    in_lanes(table).reinterpreted(np.int64)[row * size + size - 1] = ending
