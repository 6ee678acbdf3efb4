"""A few tracks, drawn with their hits."""

from typing import Any

import awkward as ak
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._io.hits.batches import Batch
from fastkf._report.hit_views import (
    HitViews,
    axis_label,
    direction,
    drift_outlines,
    hit_views,
    projected,
)
from fastkf._report.plots import panels
from fastkf._report.scores import ONE_SIGMA, Sample
from fastkf._simulate.particle_gun import GUN_MOMENTA
from fastkf._simulate.sample import simulate

TRACKS = 4
COMPANIONS = 500  # particles simulated from each fitted state
LEAST_WIDTH = 10.0  # of a panel, in errors of the fitted position


def choose(sample: Sample, hits: Batch) -> np.ndarray:
    """Fitted tracks among those of `hits`, from short to long."""
    (good,) = np.nonzero(sample.fitted[: len(hits.offsets) - 1])
    good = good[np.argsort(sample.fits["nhit"][good], kind="stable")]
    return good[np.unique((np.linspace(0.15, 0.9, TRACKS) * len(good)).astype(int))[: len(good)]]


def _companions(fit: dict[str, Any], detector: Detector, particle: Particle) -> ak.Array:
    return simulate(
        COMPANIONS,
        detector,
        p=float(np.clip(fit["p"], *GUN_MOMENTA)),
        cos_theta=float(np.clip(fit["cos_theta"], -1, 1)),
        phi=float(fit["phi"]),
        charge=int(fit["charge"]),
        direction="up" if fit["cos_theta"] > 0 else "down",
        vertex=[float(fit[axis]) for axis in "xyz"],
        particle=particle,
        hit_truth=True,
        threads=1,
    )


def _draw_band(axes: Axes, fit: dict[str, Any], companions: ak.Array, view: np.ndarray) -> None:
    """The companions' median and spread, plane by plane, as far as half of them get."""
    u = view[0] * companions["hit_true_x"] + view[1] * companions["hit_true_y"]
    most = max(int(ak.max(companions["nhit"])), 1)
    u, z = (
        ak.to_numpy(ak.fill_none(ak.pad_none(item, most, clip=True), np.nan))
        for item in (u, companions["hit_true_z"])
    )
    onward = np.diff(z, prepend=fit["z"]) * fit["cos_theta"] > 0
    u, z = (np.where(np.cumprod(onward, axis=1), item, np.nan) for item in (u, z))
    reached = np.isfinite(u).mean(axis=0) >= 0.5
    if not reached.any():
        return
    quantiles = np.nanquantile(u[:, reached], [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]], axis=0)
    low, middle, high = np.insert(quantiles, 0, view @ [fit["x"], fit["y"]], axis=1)
    z = np.append(fit["z"], np.nanmedian(z[:, reached], axis=0))
    axes.fill_betweenx(z, low, high, color="C3", alpha=0.15, lw=0, label="68% of such particles")
    axes.plot(middle, z, color="C3", lw=1, label="flight from the fitted state")


def _draw_view(
    axes: Axes, fit: dict[str, Any], hits: HitViews, angle: float, companions: ak.Array | None
) -> None:
    view, z = direction(angle), hits.z
    axes.plot(hits.along[angle], z, ".", color="C0", markersize=4, label="hits")
    axes.plot(*drift_outlines(hits, angle, slice(None))[::-1], color="C0", lw=0.5)
    if "smooth_x" in fit:
        path = projected(angle, fit["smooth_x"], fit["smooth_y"])
        order = np.argsort(np.where(np.isfinite(path), z, np.nan))
        axes.plot(path[order], z[order], color="C3", lw=1, label="smoothed fit")
    elif companions is not None:
        _draw_band(axes, fit, companions, view)
    else:
        start, slope = projected(angle, [fit["x"], fit["tx"]], [fit["y"], fit["ty"]])
        line = start + slope * (z - fit["z"])
        axes.plot(line, z, color="C3", lw=1, label="fitted direction at the first hit")
    # A track along one strip must not blow rounding up to the width of the panel.
    low, high = axes.get_xlim()
    centre, half = (
        (low + high) / 2,
        max((high - low) / 2, LEAST_WIDTH * np.sqrt(np.fmax(fit["cov"][0], 0)) / 2),
    )
    axes.set(xlabel=axis_label(angle), xlim=(centre - half, centre + half))
    axes.locator_params(nbins=4)


def _title(sample: Sample, track: int, fit: dict[str, Any]) -> str:
    title = f"event {fit['event']}: $\\chi^2$/ndf = {fit['chi2']:.1f}/{fit['ndf']:g}"
    if sample.bent[track]:
        title += f"\n$p/q$ = {1 / fit['qop']:+.2f} GeV/c"
        if sample.truth is not None:
            title += f", true {1 / sample.true('qop')[track]:+.2f}"
    return title


def tracks_figure(
    sample: Sample, hits: Batch, detector: Detector | None, knows_field: bool, particle: Particle
) -> Figure:
    """Two views of each track: its hits, and what the fit says of its path."""
    chosen = choose(sample, hits)
    figure, all_axes = panels(2, len(chosen), widen=0.75 if len(chosen) > 1 else 1.5)
    for column, track in enumerate(chosen):
        fit = {name: values[track] for name, values in sample.fits.items()}
        rows = slice(*hits.offsets[track : track + 2])
        views = hit_views({name: item[rows] for name, item in hits.hits.items()}, detector)
        flown = knows_field and "smooth_x" not in fit and np.isfinite(fit["p"] + fit["phi"])
        companions = _companions(fit, detector, particle) if detector and flown else None
        pair = all_axes[column :: len(chosen)]
        pair[0].set_title(_title(sample, track, fit), fontsize=10)
        pair[1].set_visible(len(views.along) > 1)
        for axes, angle in zip(pair, views.along, strict=False):
            _draw_view(axes, fit, views, angle, companions)
            axes.set_ylabel("" if column else "$z$ (mm)")
    handles, labels = all_axes[len(chosen) - 1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
