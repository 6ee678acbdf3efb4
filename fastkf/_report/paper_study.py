"""The study of Bhattacharya, Banerjee and Mondal, from simulation or files to one page."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from matplotlib.figure import Figure

from fastkf._api.fitter import Fitter
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap
from fastkf._errors import InputError
from fastkf._io.detector_files.reader import load_detector
from fastkf._io.storage.locations import PathLike
from fastkf._io.storage.paths import output_path
from fastkf._report import loading, noise_study, plots, scores
from fastkf._report.page import PagePart, Picture, Title, check_folder, write_page
from fastkf._report.quality_page import DEFINITIONS, Report, curve_blocks, pull_blocks, score_table
from fastkf._report.scores import Sample, core_width, finite, median
from fastkf._simulate.sample import simulate, whole_number

NAME = "paper"
MUONS = 5000
GRID_P = 1, 2, 3, 5, 7, 10, 15  # GeV/c
GRID_COS_THETA = 0.95, 0.75, 0.5
GRID_SHARE = 0.4  # of the main sample's size, at each point
ARROWS = 40  # along the field map's longer side
FEWEST = 20  # fitted tracks
RESAMPLINGS = 200
SIGNIFICANT = 3.0  # standard errors
_LABELS = {"series": "exact", "mankel": "Mankel", "none": "Q = 0", "scattering": "scattering"}
# The exact fit also smooths, for the states at which the determinant is taken.
_OPTIONS: dict[str, Any] = {
    "series": {"smooth": True},
    "mankel": {"noise": "mankel"},
    "none": {"noise": "none"},
    "scattering": {"scattering": True},
}


def _simulated(n: int, detector: Detector, seed: int, threads: int | None) -> list[ak.Array]:
    """The paper's main sample, then one for each point of the resolution curves."""
    samples = [simulate(n, detector, seed=seed, threads=threads)]
    for i, (p, cos) in enumerate(itertools.product(GRID_P, GRID_COS_THETA), 1):
        options = {"p": p, "cos_theta": cos, "seed": (seed + i) % 2**63}
        samples.append(simulate(round(GRID_SHARE * n), detector, threads=threads, **options))
    return samples


def _fit(fitter: Fitter, events: ak.Array) -> Sample:
    names = [
        name for name in (*loading.TRUTH_COLUMNS, *loading.OPTIONAL_TRUTH) if name in events.fields
    ]
    return Sample(dict(fitter.fit(events)), {name: ak.to_numpy(events[name]) for name in names})


def _joined(samples: Iterable[Sample]) -> Sample:
    """One sample of many, without their per-hit columns."""
    parts = [({n: s.fits[n] for n in loading.FIT_COLUMNS}, s.truth or {}) for s in samples]
    fits, truth = (
        {n: np.concatenate([part[n] for part in side]) for n in set.intersection(*map(set, side))}
        for side in zip(*parts, strict=True)
    )
    return Sample(fits, truth)


def _field_figure(field: FieldMap) -> Figure:
    sizes = np.array(field.values.shape[:-1])
    x, y, *z = (
        o + s * np.arange(n) for o, s, n in zip(field.origin, field.spacing, sizes, strict=True)
    )
    values = field.values[:, :, len(z[0]) // 2] if z else field.values
    figure, (axes,) = plots.panels(1, 1)
    figure.set_layout_engine("compressed")
    figure.set_size_inches(min(11.7, 2 + 3.5 * np.ptp(x) / np.ptp(y)), 4.2)
    x, y = x / noise_study.MM_PER_METRE, y / noise_study.MM_PER_METRE
    mesh = axes.pcolormesh(x, y, np.linalg.norm(values, axis=-1).T, vmin=0)
    figure.colorbar(mesh, label="$|B|$ (T)", pad=0.01)
    some = slice(None, None, max(sizes[:2]) // ARROWS + 1)
    arrows = values[some, some, :2].T
    if arrows.any():
        axes.quiver(x[some], y[some], *arrows, color="w", pivot="middle", units="dots", width=1.5)
    axes.set(xlabel="$x$ (m)", ylabel="$y$ (m)", aspect="equal")
    return figure


def compare(exact: Sample, other: Sample) -> dict[str, float]:
    """How another fit of the same hits differs, over the tracks that both fitted."""
    both = np.isfinite(exact.signed_ratio) & np.isfinite(other.signed_ratio)
    if both.sum() < FEWEST:
        raise InputError(f"only {both.sum()} tracks have a momentum; the study needs {FEWEST}")
    pairs = {
        "resolution": (abs(exact.signed_ratio[both]), abs(other.signed_ratio[both])),
        "cos_theta_resolution": (exact.cos_error[both], other.cos_error[both]),
    }
    figures, generator = {}, np.random.default_rng(0)
    for name, (ours, theirs) in pairs.items():
        # Resampling the two fits together keeps their correlation in the error of the ratio.
        picks = (generator.integers(len(ours), size=len(ours)) for _ in range(RESAMPLINGS))
        ratios = [core_width(theirs[pick]) / core_width(ours[pick]) for pick in picks]
        figures[f"{name}_change"] = core_width(theirs) / core_width(ours) - 1
        figures[f"{name}_change_error"] = float(np.std(ratios))
    return figures | {"median_qop_shift_in_sigma": median(abs(_qop_shift(exact, other)))}


def _qop_shift(exact: Sample, other: Sample) -> np.ndarray:
    return finite((other.qop - exact.qop) / np.sqrt(exact.fits["cov"][:, -1]))


def verdict(change: Mapping[str, float], label: str) -> str:
    """What a comparison shows, and no more than its errors allow."""
    parts = []
    for name, quantity in ("resolution", "momentum"), ("cos_theta_resolution", "cos(theta)"):
        value, error = change[f"{name}_change"], change[f"{name}_change_error"]
        reading = "not significant"
        if abs(value) > SIGNIFICANT * error:
            reading = "worse than exact" if value > 0 else "better than exact"
        parts.append(f"the {quantity} resolution by {value:+.1%} +/- {error:.1%} ({reading})")
    return f"{label} changes {' and '.join(parts)}."


def _comparison_blocks(fits: Mapping[str, Sample], figures: dict[str, Any]) -> Iterator[PagePart]:
    exact = fits["series"]
    for method, title, label in (
        ("mankel", "The exact noise against Mankel's", "Mankel's matrix"),
        ("none", "No process noise", "Q = 0"),
        ("scattering", "Momentum from the scattering too", "Counting the size of the scattering"),
    ):
        change = figures[f"{method}_against_exact"] = compare(exact, fits[method])
        figures["verdicts"][method] = verdict(change, label)
        yield Title(title)
        yield (
            f"Both fits use the same hits. {figures['verdicts'][method]} A track's q/p moves by a "
            f"median of {change['median_qop_shift_in_sigma']:.2g} of its error."
        )
        both = {_LABELS[name]: fits[name] for name in ("series", method)}
        yield Picture(f"exact_against_{method}", plots.errors_figure(both))


def make_study(
    folder: PathLike,
    files: Sequence[PathLike] = (),
    *,
    n: int = MUONS,
    detector: PathLike | Detector = "ical",
    seed: int = 0,
    threads: int | None = None,
    overwrite: bool = False,
) -> Report:
    """Write paper.html, paper.json and the pictures into `folder`.

    The first of `files` is the main sample, and the others, if any, give the resolution curves.
    Without files, `n` muons are simulated for the main sample, and more for the curves.
    """
    folder, detector = output_path(folder), load_detector(detector)
    check_folder(folder, NAME, overwrite)
    if files:
        main, *others = (loading.read_events(path) for path in files)
        origin = f"The tracks are those of {', '.join(Path(path).name for path in files)}."
    else:
        main, *others = _simulated(whole_number("n", n), detector, seed, threads)
        origin = (
            f"The main sample is {n:,} simulated negative muons of 5 GeV/c at cos θ = 0.95. "
            f"Each point of the curves has {len(others[0]):,} more."
        )
    if len(main) < FEWEST:
        raise InputError(f"the study needs at least {FEWEST} tracks, not {len(main)}")

    fitters = {m: Fitter(detector, threads=threads, **_OPTIONS[m]) for m in _LABELS}
    fits = {method: _fit(fitter, main) for method, fitter in fitters.items()}
    exact = fits["series"]
    scored = {method: scores.score(sample, sample.counted) for method, sample in fits.items()}
    figures: dict[str, Any] = {"detector": detector.name, "scores": scored, "verdicts": {}}
    comparisons = list(_comparison_blocks(fits, figures))

    blocks: list[PagePart] = [
        'The study of Bhattacharya, Banerjee and Mondal, "Analytical computation of process noise '
        "matrix in Kalman filter for fitting curved tracks in magnetic field within dense, thick "
        f'scatterers", in the detector {detector.name}. {origin}',
        f"{DEFINITIONS} The paper quotes rms widths, which the tails widen.",
        score_table({_LABELS[method]: column for method, column in scored.items()}),
    ]
    if isinstance(detector.field, FieldMap):
        blocks += [Title("The field"), Picture("field", _field_figure(detector.field))]
        if detector.name == "ical":
            blocks.append("The built-in map is a computed model, not INO's own.")
    blocks += pull_blocks(exact, figures)
    grid = _joined(_fit(fitters["series"], events) for events in others) if others else exact
    blocks += curve_blocks(grid, figures)
    blocks += comparisons
    steps = noise_study.fitted_steps(exact.fits, main["hit_z"])
    blocks += noise_study.appendix_blocks(detector, steps[0], figures)
    blocks += noise_study.determinant_blocks(detector, steps, figures, threads)
    title = "Process noise in thick, magnetised material"
    return Report(write_page(folder, NAME, title, blocks, figures, overwrite), figures)
