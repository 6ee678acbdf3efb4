"""The kinds of hit, and which of them an input has."""

import functools

from fastkf._detector.detector import Detector
from fastkf._measurements import coordinates, drift, pixels, strips
from fastkf._measurements.table import Readout, missing_columns

# The first that can read an input does, so positions come before strip numbers.
READOUTS = (drift.READOUT, coordinates.READOUT, strips.READOUT, pixels.READOUT)

# The input's per-hit columns, each with the kind of quantity that it holds.
HIT_COLUMNS = {"hit_t": "time"} | {
    name: quantity for readout in READOUTS for name, quantity in readout.columns.items()
}
# An input with these was read before the others had a meaning, so they settle how it is read.
BASIC_COLUMNS = ("hit_t", *coordinates.READOUT.columns, *strips.READOUT.columns)


@functools.lru_cache(maxsize=32)
def choose_readout(
    available: tuple[str, ...], detector: Detector, direction: str
) -> tuple[Readout, list[str]]:
    """The kind of the hits that have these columns, and the columns to read."""
    for readout in READOUTS:
        if names := readout.choose(available, detector):
            if direction == "time" and "hit_t" not in available:
                raise missing_columns("hit_t to take the direction from time", available)
            timed = "hit_t" in available and direction != "order"
            return readout, [*names, "hit_t"] if timed else names
    wanted = "hit_u or hit_strip"
    if not strips.has_single_views(detector):
        wanted = f"hit_x and hit_y, or hit_view with {wanted},"
    raise missing_columns(f"{wanted} for {detector.name!r}", available)
