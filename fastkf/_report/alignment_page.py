"""The page that shows what an alignment did, and what it left in the residuals."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fastkf._align.criteria import HOT_FACTOR
from fastkf._align.drift_curves import Curve
from fastkf._align.hot_channels import HotChannels
from fastkf._align.iteration import Alignment
from fastkf._align.sums.residual_sums import POSITION_BINS, PULL_BINS, PULL_REACH
from fastkf._errors import ranges
from fastkf._io.storage.atomic import check_free
from fastkf._measurements.channels import ANY
from fastkf._report.page import (
    PagePart,
    Picture,
    Table,
    Title,
    check_folder,
    formatted,
    quiet_numpy,
    write_page,
)
from fastkf._report.plots import panels
from fastkf._report.scores import finite

NAME = "alignment"
PICTURES = (
    "residuals_by_plane",
    "residuals_by_position",
    "corrections",
    "hot_channels",
    "drift_curves",
)
CORRECTIONS = ("dx (mm)", "dy (mm)", "dz (mm)", *(f"about {axis} (degrees)" for axis in "xyz"))
FEWEST_IN_BIN = 5  # hits, for a mean to be shown
COLOURED_SHARE = 0.95  # of the bins, that the colours span
LEAST_COLOUR_REACH = 0.5  # of the residuals' RMS after the alignment
WIDE_RANGE = 30.0  # between planes' residuals, beyond which an axis is logarithmic
MOST_PANELS = 12
STAGES = ("before", "after")


def check_report(folder: Path, overwrite: bool) -> None:
    check_folder(folder, NAME, overwrite)
    for name in PICTURES:
        check_free(folder / f"{name}.png", overwrite)


def _means(sums: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where((counts >= FEWEST_IN_BIN) & (weights > 0), weights, np.nan)


def _residuals(views: np.ndarray) -> dict[str, np.ndarray]:
    """Each is (planes, 2)."""
    mean, square = (
        _means(views["residual"][..., i], views["weight"], views["kept"]) for i in range(2)
    )
    return {"hits": views["kept"], "mean": mean, "rms": np.sqrt(np.maximum(square, 0))}


def _profiles(views: np.ndarray) -> np.ndarray:
    """(planes, views, x or y, bins): the mean residual in mm."""
    return _means(*(views["profile"][..., i] for i in (2, 1, 0)))


def _view_names(result: Alignment) -> list[str]:
    names = []
    for view in range(max(len(plane.angles) for plane in result.detector.planes)):
        angles = {p.angles[view] + p.rotation for p in result.detector.planes if p.angles[view:]}
        axis = {0.0: "x", 90.0: "y"}.get(angles.pop()) if len(angles) == 1 else None
        names.append(axis or f"view {view}")
    return names


def _by_plane(result: Alignment) -> Figure:
    names, planes = _view_names(result), np.arange(len(result.corrections))
    figure, axes = panels(len(names), 3)
    stages = {"before": _residuals(result._before), "after": _residuals(result._after)}
    style: dict[str, Any] = {"markersize": 5 if len(planes) < 40 else 2.5}
    for view, name in enumerate(names):
        means, widths, pulls = axes[3 * view :][:3]
        for (label, stage), marker in zip(stages.items(), "os", strict=True):
            means.plot(planes, stage["mean"][:, view], marker, label=label, **style)
            widths.plot(planes, stage["rms"][:, view], marker, label=label, **style)
        means.axhline(0, color="grey", linewidth=0.5)
        means.set(xlabel="plane", ylabel=f"mean residual in {name} (mm)")
        widths.set(xlabel="plane", ylabel=f"RMS residual in {name} (mm)")
        sizes = finite(stages["after"]["rms"][:, view])
        if len(sizes) and sizes.max() > WIDE_RANGE * sizes.min() > 0:
            widths.set_yscale("log")
        else:
            widths.set_ylim(bottom=0)
        for each in means, widths:
            each.xaxis.set_major_locator(MaxNLocator(integer=True))
        counts = result._after["pulls"][:, view].sum(axis=0)
        edges, x = (np.linspace(-PULL_REACH, PULL_REACH, n) for n in (PULL_BINS + 1, 200))
        pulls.stairs(counts, edges, fill=True, color="C1", alpha=0.55, label="after")
        height = counts.sum() * (edges[1] - edges[0]) / np.sqrt(2 * np.pi)
        pulls.plot(x, height * np.exp(-x * x / 2), "k", linewidth=1, label="unit Gaussian")
        pulls.set(xlabel=f"residual in {name} over its error", ylabel="hits", ymargin=0.3)
    axes[0].legend(fontsize=9)
    axes[2].legend(fontsize=9)
    return figure


def _by_position(result: Alignment) -> Figure:
    names, count = _view_names(result), len(result.corrections)
    figure, axes = panels(2, 2 * len(names), widen=0.75 if len(names) > 1 else 1.0)
    widths, grid = _residuals(result._after)["rms"], np.array(axes).reshape(2, -1)
    for row, stage, views in zip(grid, STAGES, (result._before, result._after), strict=True):
        means = _profiles(views) / widths[..., None, None]
        reach = np.quantile(np.append(abs(finite(means.ravel())), 0), COLOURED_SHARE)
        reach = max(reach, LEAST_COLOUR_REACH)
        for each, (view, axis) in zip(row, np.ndindex(len(names), 2), strict=True):
            # Cells have their own edges, since each plane's hits have their own range.
            low, high = result._windows[:, axis].T
            edges = np.linspace(low, high, POSITION_BINS + 1).T.repeat(2, axis=0)
            heights = (np.arange(count)[:, None] + [-0.5, 0.5]).reshape(-1, 1) + 0 * edges
            cells = means[:, view, axis].repeat(2, axis=0)[:-1]
            mesh = each.pcolormesh(edges, heights, cells, cmap="coolwarm", vmin=-reach, vmax=reach)
            each.set(xlabel=f"{'xy'[axis]} (mm)", title=f"residual in {names[view]}, {stage}")
            each.yaxis.set_major_locator(MaxNLocator(integer=True))
        row[0].set_ylabel("plane")
        figure.colorbar(mesh, ax=list(row), extend="both", label="mean over the RMS after")
    return figure


def _corrections(result: Alignment, free: list[int]) -> Figure:
    figure, axes = panels(-(-len(free) // 3), min(len(free), 3))
    planes = np.arange(len(result.corrections))
    for each, i in zip(axes, free, strict=False):
        size = 4 if len(planes) < 40 else 2
        each.errorbar(planes, result.corrections[:, i], result.errors[:, i], fmt="o", ms=size)
        each.axhline(0, color="grey", linewidth=0.5)
        each.set(xlabel="plane", ylabel=CORRECTIONS[i])
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
    for spare in axes[len(free) :]:
        spare.set_axis_off()
    return figure


def _hot_channels(hot: HotChannels) -> Figure:
    """Pixels by place, and strips by number. The colour is the rate."""
    planes = np.unique(hot.plane)[:MOST_PANELS]
    figure, axes = panels(-(-len(planes) // 3), min(len(planes), 3))
    scale = LogNorm(hot.rate.min() / 2, 1)
    for each, k in zip(axes, planes, strict=False):
        column, row, rate = (values[hot.plane == k] for values in (hot.column, hot.row, hot.rate))
        labels = {"xlabel": "column", "ylabel": "row"}
        if ANY in (column[0], row[0]):
            column, row = np.maximum(column, row), (column == ANY).astype(int)
            labels = {"xlabel": "strip", "ylabel": "view"}
        dots = each.scatter(column, row, 12, rate, norm=scale)
        each.set(title=f"plane {k}", **labels)
        for axis in each.xaxis, each.yaxis:
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    for spare in axes[len(planes) :]:
        spare.set_axis_off()
    figure.colorbar(dots, ax=axes, label="share of the events")
    return figure


def _drift_curves(curves: tuple[Curve, ...]) -> Figure:
    figure, axes = panels(min(len(curves), MOST_PANELS), 2, widen=1.4)
    for whole, change, curve in zip(axes[::2], axes[1::2], curves, strict=False):
        whole.plot(curve.given, curve.start, "--", label="at the start")
        whole.plot(curve.given, curve.distances, "o-", ms=3, label="fitted")
        whole.set(
            xlabel="hit_drift",
            ylabel="distance (mm)",
            title=textwrap.shorten(f"planes {ranges(curve.planes)}", 40),
        )
        change.errorbar(
            curve.given, curve.distances - curve.start, curve.errors, fmt="o", ms=3, color="C1"
        )
        change.axhline(0, color="grey", linewidth=0.5)
        change.set(xlabel="hit_drift", ylabel="fitted less start (mm)")
    axes[0].legend(fontsize=9)
    return figure


def _calibration_blocks(result: Alignment) -> Iterator[PagePart]:
    if len((hot := result._hot).plane):
        yield Title("Hot channels")
        yield (
            f"These fire over {HOT_FACTOR:g} times as often as their neighbours, and are masked in "
            "the aligned detector."
        )
        counts, shares = np.bincount(hot.plane), np.bincount(hot.plane, hot.share)
        rows = [(str(k), f"{counts[k]:,}", f"{shares[k]:.1%}") for k in np.unique(hot.plane)]
        yield Table(("plane", "channels", "share of its hits"), rows)
        yield Picture(PICTURES[3], _hot_channels(hot))
    if result._curves:
        yield Title("Drift curves")
        yield Picture(PICTURES[4], _drift_curves(result._curves))


def _with_error(value: float, error: float) -> str:
    if not error > 0:
        return f"{value:.3g}"
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _blocks(result: Alignment) -> Iterator[PagePart]:
    last, names = result.iterations[-1], _view_names(result)
    yield f"{last.tracks:,} tracks have a chi2/ndf of {last.chi2_per_ndf:.3g} after the alignment."
    yield from (f"Warning: {warning}." for warning in result.warnings)

    yield Title("Weak modes")
    if result.weak_modes:
        yield "The tracks cannot tell these, so they were held at zero. The errors leave them out."
        counts = Counter(result.weak_modes)
        yield Table(("mode", "how many"), [(name, str(n)) for name, n in counts.items()])
        yield from result._caveats
    else:
        yield "None: the tracks measure all that is free."

    yield Title("Residuals")
    yield (
        "A residual is a hit less the track that was fitted without it. It counts by the inverse "
        "of its variance, and outliers are weighed down. 'Before' is the first iteration, and "
        "'after' the last."
    )
    yield Picture(PICTURES[0], _by_plane(result))
    yield (
        "Against position, from each plane's centre: a shift colours a whole row, and a rotation "
        "shades it from end to end across the view. A pattern that is left afterwards is something "
        "that was not free, such as a shift in z, a wrong pitch or a bent plane."
    )
    yield Picture(PICTURES[1], _by_position(result))

    yield Title("Corrections")
    free = [i for i in range(6) if result.errors[:, i].any() or result.corrections[:, i].any()]
    if free:
        yield Picture(PICTURES[2], _corrections(result, free))
    before, after = (_residuals(views)["rms"] for views in (result._before, result._after))
    widths = [f"RMS in {name}, before and after (mm)" for name in names]
    rows = [
        [
            str(k),
            f"{result._after['kept'][k].max():,.0f}",
            *(_with_error(result.corrections[k, i], result.errors[k, i]) for i in free),
            *(
                f"{formatted(before[k, v], '.3g')}, {formatted(after[k, v], '.3g')}"
                for v in range(len(names))
            ),
        ]
        for k in range(len(before))
    ]
    yield Table(("plane", "hits", *(CORRECTIONS[i] for i in free), *widths), rows)

    yield from _calibration_blocks(result)

    yield Title("Iterations")
    yield Table(
        ("", "tracks", "chi2/ndf", "errors widened by (mm)", "largest move (mm)", "step (sigmas)"),
        [
            (str(number), f"{each.tracks:,}", *(f"{value:.3g}" for value in each[1:]))
            for number, each in enumerate(result.iterations, 1)
        ],
    )


@quiet_numpy
def write_report(result: Alignment, folder: Path, overwrite: bool) -> Path:
    figures: dict[str, Any] = {
        "corrections": result.corrections.tolist(),
        "errors": result.errors.tolist(),
        "weak_modes": result.weak_modes,
        "warnings": result.warnings,
        "iterations": [each._asdict() for each in result.iterations],
        "profile_ranges": result._windows.tolist(),
        "hot_channels": np.bincount(result._hot.plane, minlength=len(result.errors)).tolist(),
        "drift_curves": [
            {name: np.asarray(values).tolist() for name, values in curve._asdict().items()}
            for curve in result._curves
        ],
    }
    for stage, views in ("before", result._before), ("after", result._after):
        numbers = _residuals(views) | {"profiles": _profiles(views)}
        figures[stage] = {name: values.tolist() for name, values in numbers.items()}
    title = f"Alignment of {result.detector.name}"
    return write_page(folder, NAME, title, _blocks(result), figures, overwrite)
