"""The result of a fit."""

from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np

from fastkf._errors import unknown


class Tracks(Mapping[str, Any]):
    """Columns by name, one entry a track, in the input's order. Fits and `read_tracks` make them.

    A per-track column is a NumPy array. A per-hit column is a jagged Awkward array that lines up
    with the input's hits, or for found tracks with `hit_index`. `size` is the number of tracks, and
    `len` that of the columns. A mask, a slice or an array of indices selects tracks.

    With `vertex`, the attribute `events` holds the columns that have one entry an event.

    Args:
        columns: The arrays by name, `status` among them.
        nesting: The counts of tracks in events, innermost first.
        unmatched_hits: The number of hits that lay on no plane.
    """

    events: dict[str, np.ndarray] | None = None

    def __init__(
        self, columns: Mapping[str, Any], nesting: list[np.ndarray], unmatched_hits: int = 0
    ) -> None:
        self._columns = columns
        self._nesting = nesting  # the counts of tracks in events, innermost first
        self.size = len(columns["status"])
        self._unmatched_hits = unmatched_hits

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or (not isinstance(key, str) and np.ndim(key) == 1):
            rows = np.arange(self.size)[key if isinstance(key, slice) else np.asarray(key)]
            return Tracks({name: column[rows] for name, column in self.items()}, [])
        try:
            return self._columns[key]
        except KeyError:
            raise KeyError(str(unknown("column", key, self._columns))) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        fitted = np.count_nonzero(self["status"] == 0)
        return f"Tracks({self.size} tracks, {fitted} fitted; {', '.join(self)})"

    def to_awkward(self) -> ak.Array:
        """One record a track, nested in events as the input was."""
        array = ak.zip(dict(self), depth_limit=1)
        for counts in self._nesting:
            array = ak.unflatten(array, counts)
        return array

    def to_pandas(self) -> Any:
        """One row a track, with a covariance as cov_0 to cov_14, and no per-hit columns."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: install fastkf[pandas]") from None
        columns = {name: item for name, item in self.items() if isinstance(item, np.ndarray)}
        for name in [name for name in columns if name in ("cov", "last_cov") or name[:4] == "dut_"]:
            columns |= {
                f"{name}_{i}": row for i, row in enumerate(np.atleast_2d(columns.pop(name).T))
            }
        return pd.DataFrame(columns)
