"""Naming what the fit's kernel writes."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastkf._api.plan import Plan
from fastkf._fit.columns import RESIDUALS, ROW, STATE, TRACK_COLUMNS, HitResults, Results

_PLACES = {name: (kind, getattr(ROW, name)) for name, kind in TRACK_COLUMNS.items()}


def track_columns(results: Results) -> dict[str, np.ndarray]:
    arrays = results.arrays()
    return {name: arrays[kind][row] for name, (kind, row) in _PLACES.items()}


class FittedColumns(Mapping[str, Any]):
    """`event`, the `track_columns` and any per-hit ones.

    Each is cut from the results when it is asked for: all of them take a tenth of one track's fit.
    """

    def __init__(self, event: np.ndarray, results: Results, per_hit: dict[str, Any]) -> None:
        self._arrays, self._per_hit, self._event = results.arrays(), per_hit, event

    def __getitem__(self, name: str) -> Any:
        if place := _PLACES.get(name):
            return self._arrays[place[0]][place[1]]
        return self._event if name == "event" else self._per_hit[name]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(["event"], _PLACES, self._per_hit)

    def __len__(self) -> int:
        return 1 + len(_PLACES) + len(self._per_hit)


def hit_columns(per_hit: HitResults, plan: Plan) -> dict[str, np.ndarray]:
    """Flat, with one entry a hit."""
    options, columns = plan.setups[0].options, {}
    if options.smooth:
        columns = {f"smooth_{name}": per_hit.state[i] for i, name in enumerate(STATE)}
        columns["smooth_cov"] = per_hit.covariance
        columns |= dict(zip(RESIDUALS, per_hit.residuals, strict=True))
    if options.smooth and options.drift:
        columns["hit_side"] = per_hit.side
    if options.robust:
        columns["hit_weight"] = per_hit.weight
    return columns
