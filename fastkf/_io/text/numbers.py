"""A column of a text table's cells as numbers. Whole numbers keep every digit."""

import decimal
import re
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum

import numpy as np

from fastkf._io.text.dialect import MISSING

EXACT_FLOATS = 2**53  # float64 holds every whole number below this
TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\ufeff": None, "\x1a": None})
_SWAP_MARKS = str.maketrans(",.", ".,")
_AS_NAN = dict.fromkeys((*MISSING, "-nan", "+nan"), "nan")
_MOST_DIGITS = 20  # of a 64-bit integer


class Kind(Enum):
    """How a column is read, with the type that NumPy's parser tries first."""

    REAL = "f8"
    WHOLE = "i8"
    UNSIGNED = "u8"
    EXACT = "exact"  # integers, masked where missing, if all are whole; else reals


def with_points(text: str, marks: str) -> str:
    """Beside decimal commas a point could mark thousands; as a comma, it fails to parse."""
    if marks == ".":
        return text
    return text.translate(_SWAP_MARKS) if marks == "," else text.replace(",", ".")


def _parsed(cells: Sequence[str], dtype: str) -> np.ndarray:
    values = np.loadtxt(cells, dtype, None, ";", ndmin=1) if cells else np.empty(0, dtype)
    if values.shape != (len(cells),):
        raise ValueError("not one number a cell")
    return values


def _exact_integer(cell: str) -> int:
    value = decimal.Decimal(cell)
    if value.adjusted() > _MOST_DIGITS or value != value.to_integral_value():
        raise ValueError("not a whole number")
    return int(value)


def small_integers(reals: np.ndarray) -> np.ndarray | None:
    """The same as int64, if they are whole and no digit can have been lost."""
    if np.all((np.abs(reals) < EXACT_FLOATS) & (reals == np.rint(reals))):
        return reals.astype(np.int64)
    return None


def _integers(cells: Sequence[str], dtype: str) -> np.ndarray:
    with suppress(ValueError):
        return _parsed(cells, dtype)
    reals = _parsed(cells, "f8")  # whole numbers may be spelled 7.0 or 7e0
    if not np.isfinite(reals).all() or (dtype == "u8" and (reals < 0).any()):
        raise ValueError("not whole numbers")
    if (small := small_integers(reals)) is not None:
        return small.astype(dtype)
    try:
        return np.array(list(map(_exact_integer, cells)), dtype)
    except (OverflowError, decimal.DecimalException) as error:
        raise ValueError("too large") from error


def to_numbers(cells: Sequence[str], kind: Kind, marks: str) -> np.ndarray:
    """The cells' values, or ValueError."""
    if not cells:
        return np.empty(0, "i8" if kind is Kind.EXACT else kind.value)
    text = with_points("\n".join(cells), marks).lower()
    if "d" in text:  # Fortran's exponent
        text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text)
    if "(" in text:  # C's printf may say which NaN it is, as in -nan(ind)
        text = re.sub(r"nan\(\w*\)", "nan", text, flags=re.ASCII)
    tidy = list(map(str.strip, text.split("\n")))
    tidy = list(map(_AS_NAN.get, tidy, tidy))
    if kind in (Kind.WHOLE, Kind.UNSIGNED):
        return _integers(tidy, kind.value)
    reals = _parsed(tidy, "f8")
    if kind is Kind.EXACT:
        missing = np.isnan(reals)
        given = list(map({"nan": "0"}.get, tidy, tidy))
        for dtype in "i8", "u8":
            with suppress(ValueError):
                whole = _integers(given, dtype)
                return np.ma.masked_array(whole, missing) if missing.any() else whole
    return reals
