"""The fit and the process noise as functions that your own `numba.njit` code can call."""

from fastkf._fit.embedded import fit
from fastkf._noise.njit_interface import series_noise

__all__ = ["fit", "series_noise"]
