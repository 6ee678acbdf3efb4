"""The residuals and the efficiency of planes under test."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fastkf._detector.detector import Detector
from fastkf._measurements.live import could_fire
from fastkf._report.page import PagePart, Picture, Table, Title, formatted
from fastkf._report.plots import draw_histogram, panels, wilson_errors
from fastkf._report.scores import core_width, finite, median
from fastkf._status import Status

WINDOW = 5.0  # errors of the residual, within which a hit counts as the track's
EDGE = 2.0  # errors of the crossing, by which it must lie inside the live area
GOOD_CHI2 = 3.0  # per degree of freedom; a worse track may miss the plane's hit by its own fault
TRACKS_PER_BIN = 30  # of the map, on average
MOST_BINS = 40  # along an axis
DEFINITION = (
    f"A track counts if its chi2/ndf is under {GOOD_CHI2:g}, it has hits on both sides of the "
    f"plane as far as the detector allows, and it crosses {EDGE:g} errors or more inside the live "
    f"area. It is seen if the nearest hit lies within {WINDOW:g} errors in each view. Errors are "
    "binomial, by Wilson's interval. A width is half the central 68.27% of the residuals of the "
    "tracks that are seen."
)
_BY_VIEW = {
    "by view": ("efficiency_by_view", ".1%"),
    "median (mm)": ("median", "+.2g"),
    "width (mm)": ("width", ".3g"),
    "width of the pulls": ("pull_width", ".2f"),
}


class Tested(NamedTuple):
    """The tracks that count for one plane."""

    place: np.ndarray  # (2, tracks): x and y
    residuals: np.ndarray  # (views, tracks)
    errors: np.ndarray

    @property
    def seen_by_view(self) -> np.ndarray:
        return abs(self.residuals) < WINDOW * self.errors

    @property
    def seen(self) -> np.ndarray:
        return np.asarray(self.seen_by_view.all(axis=0))


def _tested(fits: Mapping[str, Any], detector: Detector, planes: list[int], i: int) -> Tested:
    def column(*names: str) -> np.ndarray:
        return np.array([fits[f"dut_{name}"].reshape(-1, len(planes))[:, i] for name in names])

    others = np.delete(detector.plane_z, planes)
    needed = np.clip(detector.plane_z[planes[i]], others.min(), others.max())
    slack = np.diff(np.unique(others)).min() / 2
    low, high = np.sort([fits["z"], fits["last_z"]], axis=0)
    (x, y), margin = column("x", "y"), EDGE * np.fmax(*column("x_error", "y_error"))
    counts = (fits["status"] == Status.OK) & (fits["chi2"] < GOOD_CHI2 * fits["ndf"])
    counts &= (low - slack < needed) & (needed < high + slack)
    counts &= could_fire(detector, planes[i], x, y, margin)
    views = [f"residual_{view}" for view in "uv"[: len(detector.planes[planes[i]].angles)]]
    parts = column("x", "y"), column(*views), column(*(f"{view}_error" for view in views))
    return Tested(*(part[:, counts] for part in parts))


@np.errstate(invalid="ignore")
def _efficiency(seen: np.ndarray, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    share = np.divide(seen, tracks)
    return share, wilson_errors(share, tracks).mean(axis=0)


def _map(tested: Tested) -> dict[str, np.ndarray]:
    """A coordinate that is not measured has one bin."""
    known = np.isfinite(tested.place).all(axis=1)
    across = (len(tested.seen) / TRACKS_PER_BIN) ** (1 / known.sum())
    bins, place = (
        np.where(known, int(np.clip(across, 1, MOST_BINS)), 1),
        np.nan_to_num(tested.place),
    )
    tracks, x, y = np.histogram2d(place[0], place[1], bins)
    share, error = _efficiency(
        np.histogram2d(place[0], place[1], (x, y), weights=tested.seen)[0], tracks
    )
    return {"x_edges": x, "y_edges": y, "tracks": tracks, "efficiency": share, "error": error}


def _figure(tested: Tested, cells: Mapping[str, np.ndarray], plane: int) -> Figure:
    figure, axes = panels(2, 2, widen=1.4)
    for each, view, residuals, errors in zip(
        axes, "uv", tested.residuals, tested.errors, strict=False
    ):
        reach = WINDOW * median(finite(errors)) if np.isfinite(errors).any() else 1.0
        draw_histogram(
            each, finite(residuals), -reach, reach, f"nearest hit less track, in {view} (mm)"
        )
    axes[1].set_visible(len(tested.residuals) > 1)
    for each, name, label in zip(
        axes[2:], ("efficiency", "error"), ("efficiency", "its error"), strict=True
    ):
        colours = "viridis" if name == "efficiency" else "Greys"
        mesh = each.pcolormesh(
            cells["x_edges"], cells["y_edges"], cells[name].T, cmap=colours, vmin=0
        )
        each.set(xlabel="$x$ (mm)", ylabel="$y$ (mm)")
        figure.colorbar(mesh, ax=each, label=label, format=PercentFormatter(1.0, 0))
    figure.suptitle(f"plane {plane}")
    return figure


def dut_blocks(
    fits: Mapping[str, Any], detector: Detector, planes: list[int], figures: dict[str, Any]
) -> Iterator[PagePart]:
    figures["dut"], pictures, rows = {}, [], []
    for i, plane in enumerate(planes):
        tested = _tested(fits, detector, planes, i)
        tracks, seen = len(tested.seen), tested.seen
        share, error = map(float, _efficiency(seen.sum(), np.array(tracks)))
        own = figures["dut"][plane] = {
            "tracks": tracks,
            "efficiency": share,
            "efficiency_error": error,
            "efficiency_by_view": _efficiency(tested.seen_by_view.sum(axis=1), np.array(tracks))[
                0
            ].tolist(),
            "median": [median(row[seen]) for row in tested.residuals],
            "width": [core_width(row[seen]) for row in tested.residuals],
            "pull_width": [core_width(row[seen]) for row in tested.residuals / tested.errors],
        }
        cells = [
            ", ".join(formatted(value, style) for value in own[name])
            for name, style in _BY_VIEW.values()
        ]
        rows.append([str(plane), f"{tracks:,}", efficiency_text(own), *cells])
        if tracks:
            by_cell = _map(tested)
            own["map"] = {name: values.tolist() for name, values in by_cell.items()}
            pictures.append(Picture(f"dut_{plane}", _figure(tested, by_cell, plane)))
    yield Title("Planes under test")
    yield DEFINITION
    yield Table(["plane", "tracks", "efficiency", *_BY_VIEW], rows)
    yield from pictures


def efficiency_text(figures: Mapping[str, Any]) -> str:
    return " ± ".join(formatted(figures[key], ".1%") for key in ("efficiency", "efficiency_error"))
