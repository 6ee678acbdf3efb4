"""Measurements: all that the fit, the finder, alignment and the pictures know of hits."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._errors import InputError, MissingColumns
from fastkf._lanes import Indices, Memory, Structs, inline_kernel, unsigned
from fastkf._maths.jagged import offsets_of, select_lists
from fastkf._status import Status

Columns: TypeAlias = Mapping[str, np.ndarray]  # flat, under the names of the input

LARGEST = 1e9  # mm; a coordinate beyond it counts as not finite
PRECISIONS = (1e-12, 1e12)  # 1/mm^2: errors from 1 nm to 1 km
NO_PLANE = -1

# One hit or cluster, in mm and ns. For each view of its plane, the track meets the aligned plane
# where x true_cos + y true_sin = value, or for a drift hit, value plus or minus `drift`.
MEASUREMENT = np.dtype(
    [
        ("value", "f8", (2,)),
        ("precision", "f8", (2,)),  # 1 / variance; both are 0 for a view that it does not measure
        ("dz", "f8"),  # its own z less the plane's, as on a staggered sensor
        ("time", "f8"),  # NaN if it has none
        ("drift", "f4"),
        ("plane", "i2"),
        ("views", "u1"),  # those that it measures, as bits
        ("status", "u1"),  # unless this is `Status.OK`, nothing else but `plane` means anything
    ],
    align=True,
)


class Measurements(NamedTuple):
    """Track or event i has the rows offsets[i] to offsets[i + 1] of the table."""

    offsets: Indices
    table: Structs  # MEASUREMENT
    row_of_hit: Indices | None = None  # for each input hit, -1 for none; None if hit i is row i

    def entries(self, first: int, stop: int) -> "Measurements":
        """These tracks or events alone, with no link to the input."""
        offsets = self.offsets[first : stop + 1]
        return Measurements(offsets - offsets[0], self.table[offsets[0] : offsets[-1]])

    def sizes(self) -> Indices:
        """How many of the input's hits each row is made of."""
        if self.row_of_hit is None:
            return np.ones(len(self.table), np.int64)
        return np.bincount(self.row_of_hit + 1, minlength=len(self.table) + 1)[1:]

    def hits_of(self, rows: Indices) -> tuple[Indices, Indices]:
        """The input hits that make up each of these rows: offsets, and the hits' indices."""
        if self.row_of_hit is None:
            return np.arange(len(rows) + 1), rows
        offsets, places = select_lists(offsets_of(self.sizes()), rows)
        without_row = np.count_nonzero(self.row_of_hit < 0)  # these sort first
        return offsets, np.argsort(self.row_of_hit, kind="stable")[without_row + places]

    def off_plane(self) -> int:
        """How many lie on no plane."""
        return int(np.count_nonzero(self.table["status"] == Status.OFF_PLANE.value))


class Readout(NamedTuple):
    """A kind of hit. `readouts.py` lists them."""

    columns: Mapping[str, str]  # its own, each with its quantity: a length, a time or an index
    # The columns to read, of those available; none if the hits are of another kind.
    choose: Callable[[tuple[str, ...], Detector], list[str]]
    # From those columns, with `hit_t` if there is one, and the offsets of the tracks or events.
    measure: Callable[[Columns, Indices, Detector], Measurements]


def missing_columns(what: str, available: tuple[str, ...]) -> InputError:
    return MissingColumns(
        f"the hits need {what}", f"; they have: {', '.join(available) or 'no columns'}"
    )


_SINGLE, _DOUBLE = np.empty(0, np.float32), np.empty(0)
_FIT_FLOAT32 = frozenset(map(np.dtype, ("f4", "i2", "u2", "i1", "u1")))


def kernel_columns(columns: Columns, names: tuple[str, ...]) -> list[Memory]:
    """These columns in one type of float that holds them all. An absent one is empty."""
    dtypes = {column.dtype for column in columns.values()}
    absent = _SINGLE if dtypes <= _FIT_FLOAT32 else _DOUBLE
    if dtypes != {absent.dtype}:
        with np.errstate(invalid="ignore"):  # a signalling NaN is just a bad hit
            columns = {
                name: each.astype(absent.dtype, copy=False) for name, each in columns.items()
            }
    return [np.ascontiguousarray(columns[name]) if name in columns else absent for name in names]


@inline_kernel
def entry(column: Memory, hit: int) -> float:
    """NaN for a column that is absent."""
    return np.float64(column[unsigned(hit)]) if len(column) else np.nan


@inline_kernel
def earlier(time: float, other: float) -> float:
    """NaN only if both are."""
    return other if other < time or np.isnan(time) else time


@inline_kernel
def begin(measurement: np.void, plane: int, views: int, dz: float, time: float) -> None:
    """Place a measurement on its plane. `set_view` then gives it each of its `views`."""
    measurement["value"][0] = measurement["value"][1] = 0.0
    measurement["precision"][0] = measurement["precision"][1] = 0.0
    measurement["dz"], measurement["time"], measurement["drift"] = dz, time, 0.0
    measurement["plane"], measurement["views"] = plane, views
    measurement["status"] = Status.OK.value if views else Status.BAD_HIT.value


@inline_kernel
def set_view(measurement: np.void, view: int, axis: np.void, u: float, error: float) -> None:
    """Align and check one coordinate, which is given in mm on the nominal plane."""
    value, precision = axis["scale"] * u + axis["shift"], axis["precision"]
    if error != axis["sigma"]:
        precision = -1.0 if error < 0 else 1 / (axis["scale"] * error) ** 2
    measurement["value"][view], measurement["precision"][view] = value, precision
    if not ((abs(value) < LARGEST) & (precision > PRECISIONS[0]) & (precision < PRECISIONS[1])):
        finite = abs(value) < LARGEST and abs(precision) > 0
        fault = Status.BAD_HIT.value if finite else Status.NON_FINITE.value
        measurement["status"] = measurement["status"] or fault


@inline_kernel
def refuse(measurement: np.void, place: float) -> None:
    """Mark a measurement whose z or layer, its `place`, is that of no plane."""
    begin(measurement, NO_PLANE, 0, 0.0, np.nan)
    measurement["status"] = (
        Status.OFF_PLANE.value if np.isfinite(place) else Status.NON_FINITE.value
    )
