"""How a track's fit ended, and what describes a fitted track. Files hold these numbers."""

from enum import IntEnum, IntFlag
from numbers import Integral


class Status(IntEnum):
    """0 for a fitted track; otherwise the reason why it has no fit."""

    OK = 0
    EMPTY = 1
    TOO_FEW_HITS = 2
    NON_FINITE = 3
    OFF_PLANE = 4
    BAD_HIT = 5
    TOO_MANY_HITS = 6
    NO_DIRECTION = 7
    DIVERGED = 8
    NOT_CONVERGED = 9
    LOST = 10
    SHOWERED = 11


class Flag(IntFlag):
    """The bits of `flags`."""

    STOPPED = 1
    CURLED_BACK = 2
    OUTLIERS = 4
    QOP_UNMEASURED = 8
    STRAIGHT = 16
    RANGE_USED = 32
    HITS_IGNORED = 64
    REORDERED = 128
    SHORTENED = 256
    CHARGE_UNSURE = 512
    DIRECTION_UNSURE = 1024
    RADIATED = 2048
    POOR_FIT = 4096
    AMBIGUOUS = 8192
    ONE_PROJECTION = 16384

    @classmethod
    def _missing_(cls, value: object) -> "Flag":
        """Take NumPy's integers too, as `Status` does."""
        return super()._missing_(int(value) if isinstance(value, Integral) else value)


class VertexStatus(IntEnum):
    """How an event's vertex was found, or from `NO_TRACK` on, why it has none."""

    FITTED = 0
    TRACK_START = 1
    NO_TRACK = 2
    ONE_TRACK = 3
    TRACKS_APART = 4
    FROM_OUTSIDE = 5
    NOT_REACHED = 6
    NO_FIT = 7
