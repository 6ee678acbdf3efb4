"""The pictures of a sample's quality."""

import math
from collections.abc import Mapping
from typing import Any

import hist
import numpy as np
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter, PercentFormatter

from fastkf._report.scores import STATE, Sample, core_width, finite, median

PANEL = 3.9, 3.1  # inches
BINS = 50
FIT_REACH = 2.5  # core widths on either side of the median
FEWEST_TO_FIT = 30
SYMBOLS = dict(zip(STATE, ("$x$", "$y$", "$t_x$", "$t_y$", "$q/p$"), strict=True))
SYMBOLS |= {"p": "$p$", "cos_theta": r"$|\cos\theta|$"}
RATIO = r"$p_\mathrm{fit}\,/\,p_\mathrm{true}$"
COS_ERROR = r"$|\cos\theta|$, fit less truth"

Curves = Mapping[str, Mapping[str, list[dict[str, Any]]]]


def panels(rows: int, columns: int, widen: float = 1.0) -> tuple[Figure, list[Axes]]:
    figure = Figure((widen * columns * PANEL[0], rows * PANEL[1]), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _histogram(values: np.ndarray, low: float, high: float, count: int = BINS) -> hist.Hist:
    return hist.Hist(hist.axis.Regular(count, low, high)).fill(values)


def draw_histogram(
    axes: Axes, values: np.ndarray, low: float, high: float, name: str, **style: Any
) -> hist.Hist:
    """An outline if the style has a label, else filled, with a note of what lies outside."""
    counts = _histogram(values, low, high)
    if "label" not in style:
        style |= {"fill": True, "alpha": 0.55}
        if outside := len(values) - int(counts.sum()):
            _note(axes, f"{outside:,} outside", right=True)
    axes.stairs(counts.values(), counts.axes[0].edges, **style)
    axes.set(xlabel=name, ylabel="tracks", xlim=(low, high), ymargin=0.3)
    if not counts.sum():
        axes.set_yticks([])
    return counts


def _note(axes: Axes, text: str, right: bool = False) -> None:
    x, side = (0.97, "right") if right else (0.03, "left")
    axes.text(x, 0.97, text, transform=axes.transAxes, ha=side, va="top", fontsize=9)


def _normal_cdf(x: np.ndarray, total: float, mean: float, sigma: float) -> np.ndarray:
    return total * (1 + np.vectorize(math.erf)((x - mean) / (sigma * math.sqrt(2)))) / 2


def gaussian_fit(values: np.ndarray) -> dict[str, float] | None:
    """A binned likelihood fit to the core, or None if there is too little to fit."""
    centre, width = median(values), core_width(values)
    if len(values) < FEWEST_TO_FIT or not width > 0:
        return None
    core = _histogram(values, centre - FIT_REACH * width, centre + FIT_REACH * width, 25)
    cost = ExtendedBinnedNLL(core.values(), core.axes[0].edges, _normal_cdf)
    minuit = Minuit(cost, total=len(values), mean=centre, sigma=width)
    minuit.errors = math.sqrt(len(values)), width / 10, width / 10
    minuit.limits["total", "sigma"] = (1, None), (width / 100, None)
    if not minuit.migrad().hesse().valid:
        return None
    errors = {f"{name}_error": minuit.errors[name] for name in ("mean", "sigma")}
    return minuit.values.to_dict() | errors


def _draw_chi2(axes: Axes, sample: Sample) -> None:
    values = finite(sample.reduced_chi2)
    reach = max(3.0, 3 * median(values))  # max() drops the NaN of an empty sample
    draw_histogram(axes, values, 0, reach, r"$\chi^2$ / ndf")
    _note(axes, f"median {median(values):.3f}" if len(values) else "no degrees of freedom")


def pulls_figure(sample: Sample, gaussians: Mapping[str, Mapping[str, float] | None]) -> Figure:
    figure, all_axes = panels(2, 3)
    for axes, name, row in zip(all_axes, STATE, sample.pulls, strict=False):
        values, fit = finite(row), gaussians[name]
        reach = 5 * max(1.0, round(core_width(values), 0))
        counts = draw_histogram(axes, values, -reach, reach, f"pull of {SYMBOLS[name]}")
        if fit is None:
            _note(axes, "no Gaussian fit" if len(values) else "not measured")
            continue
        x, half = np.linspace(-reach, reach, 300), counts.axes[0].widths[0] / 2
        shape = fit["total"], fit["mean"], fit["sigma"]
        axes.plot(x, _normal_cdf(x + half, *shape) - _normal_cdf(x - half, *shape), color="C3")
        text = "$\\mu$ = {mean:.3f} ± {mean_error:.3f}\n$\\sigma$ = {sigma:.3f} ± {sigma_error:.3f}"
        _note(axes, text.format(**fit))
    _draw_chi2(all_axes[-1], sample)
    return figure


def errors_figure(samples: Mapping[str, Sample]) -> Figure:
    """The errors of momentum and direction, of one or more fits of the same tracks."""
    figure, (left, right) = panels(1, 2, widen=1.5)
    for axes, name, centre in (left, RATIO, 1.0), (right, COS_ERROR, 0.0):
        values = {
            label: finite(abs(sample.signed_ratio) if axes is left else sample.cos_error)
            for label, sample in samples.items()
        }
        reach = 5 * max([1e-12, *map(core_width, values.values())])
        if not any(len(item) > 1 for item in values.values()):
            draw_histogram(axes, next(iter(values.values())), centre - 1, centre + 1, name)
            _note(axes, "too few values")
            continue
        low = max(centre - reach, 0.0) if axes is left else -reach
        for (label, item), dashes in zip(values.items(), ("-", "--", ":"), strict=False):
            text = f"{label}: core width {core_width(item):.3g}"
            draw_histogram(axes, item, low, centre + reach, name, label=text, ls=dashes, lw=1.6)
        axes.legend(loc="upper right", fontsize=9, frameon=False)
    return figure


def _error_bars(name: str, values: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """A core width has the error that it would for a Gaussian."""
    return wilson_errors(values, tracks) if name == "charge" else 0.96 * values / np.sqrt(tracks)


def wilson_errors(values: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Of a share of so many tracks: the binomial errors downwards and upwards."""
    middle = (values * tracks + 0.5) / (tracks + 1)
    half = np.sqrt(values * (1 - values) * tracks + 0.25) / (tracks + 1)
    return np.maximum([values - middle + half, middle + half - values], 0)


def curves_figure(curves: Curves, quantities: Mapping[str, str]) -> Figure:
    """Each of the scores in `quantities`, under its label, against p and against the angle."""
    figure, all_axes = panels(len(quantities), 2, widen=1.5)
    cells = [(name, along) for name in quantities for along in curves]
    for axes, (name, along) in zip(all_axes, cells, strict=True):
        for band, points in curves[along].items():
            x, y, muons, fitted = (
                np.array([point[key] for point in points])
                for key in (along, name, "muons", "fitted")
            )
            bars = _error_bars(name, y, np.maximum(muons * fitted, 1))
            axes.errorbar(x, y, bars, marker="o", markersize=4, label=band)
        title = SYMBOLS["cos_theta"] if along == "p" else "$p$ (GeV/c)"
        axes.legend(title=title, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.set(ylabel=quantities[name], xlabel=f"true {SYMBOLS[along]}")
        axes.grid(alpha=0.3)
        if along == "p":
            _momentum_axis(axes, "true $p$ (GeV/c)")
        if name != "charge":
            axes.set_ylim(bottom=0)
        if name != "cos_theta_resolution":
            axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    return figure


def _momentum_axis(axes: Axes, label: str) -> None:
    low, high = axes.dataLim.intervalx
    axes.set_xlabel(label)
    if 0 < 3 * low < high:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())


def spectra_figure(sample: Sample) -> Figure:
    """What needs no truth."""
    figure, (chi2, momentum, precision, cos, phi, nhit) = panels(2, 3)
    fits, good = sample.fits, sample.fitted
    _draw_chi2(chi2, sample)
    bent = sample.bent & (sample.qop != 0)
    qop = sample.qop[bent]
    relative = np.sqrt(fits["cov"][bent, -1]) / abs(qop)
    reach = max(1e-6, min(1.0, 4 * median(relative)))
    draw_histogram(precision, relative, 0, reach, "relative error of $q/p$")
    if len(qop):
        low, high = np.quantile(1 / abs(qop), [0.005, 0.995]) * [0.8, 1.25]
        for label, chosen in ("negative", qop < 0), ("positive", qop > 0):
            counts: hist.Hist = hist.Hist(
                hist.axis.Regular(BINS, low, high, transform=hist.axis.transform.log)
            )
            counts.fill(1 / abs(qop[chosen]))
            momentum.stairs(
                counts.values(), counts.axes[0].edges, label=f"{chosen.sum():,} {label}"
            )
        momentum.set(ylabel="tracks", ymargin=0.3)
        momentum.legend(loc="upper right", fontsize=9, frameon=False)
    else:
        momentum.set(xticks=[], yticks=[])
        _note(momentum, "not measured")
        _note(precision, "not measured")
    _momentum_axis(momentum, "fitted $p$ (GeV/c)")
    values = fits["cos_theta"][good]
    margin = max(np.ptp(values) / 50, 1e-3)
    draw_histogram(cos, values, values.min() - margin, values.max() + margin, r"$\cos\theta$")
    cos.locator_params(axis="x", nbins=5)
    draw_histogram(phi, fits["phi"][good], -math.pi, math.pi + 1e-9, r"$\phi$ (rad)")
    most = int(fits["nhit"][good].max())
    draw_histogram(nhit, fits["nhit"][good], -0.5, BINS * (most // BINS + 1) - 0.5, "hits used")
    return figure


def statuses_figure(statuses: Mapping[str, int], flags: Mapping[str, int]) -> Figure:
    figure, all_axes = panels(1, 2, widen=1.5)
    figure.set_figheight(1.2 + 0.3 * max(len(statuses), len(flags)))
    titles = "status of every track", "flags of the fitted tracks"
    for axes, counts, title in zip(all_axes, (statuses, flags), titles, strict=True):
        bars = axes.barh(list(counts), list(counts.values()), alpha=0.55)
        axes.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=3)
        axes.set(title=title, xlabel="tracks", xmargin=0.15)
        axes.invert_yaxis()
        if not counts:
            axes.set(xticks=[], yticks=[])
            _note(axes, "none")
    return figure
