"""The report on one file of fitted tracks."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fastkf._errors import InputError
from fastkf._io.results.reader import StoredResults
from fastkf._io.storage.locations import Address, PathLike, locate
from fastkf._io.storage.paths import output_path
from fastkf._report import events, loading, plots, scores, track_picture
from fastkf._report.dut_page import dut_blocks, efficiency_text
from fastkf._report.hit_views import can_draw
from fastkf._report.matching import RAW_TRUTH, match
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
from fastkf._report.scores import MIN_HITS, STATE, Sample
from fastkf._report.vertex_page import vertex_blocks

logger = logging.getLogger("fastkf")

NAME = "report"
_ROWS = {
    "muons": ("tracks counted", ",d"),
    "fitted": ("fitted", ".2%"),
    "charge": ("right charge", ".2%"),
    "bias": ("momentum bias", "+.2%"),
    "resolution": ("momentum resolution", ".2%"),
    "cos_theta_resolution": ("cos(theta) resolution", ".3g"),
    "tails": (f"q/p pull beyond {scores.TAIL:g}", ".2%"),
    "chi2": ("median chi2/ndf", ".3f"),
}
_FINDING_ROWS = {
    "events": ("events", ",d"),
    "particles": ("particles counted", ",d"),
    "found": ("with a track", ".2%"),
    "clones": ("tracks that are clones", ".2%"),
    "fakes": ("tracks that are fakes", ".2%"),
}
MATCHING = (
    "A track belongs to the source of more than half of its hits, and is a fake if that is noise "
    "or there is none. A particle's further tracks are clones. The figures below are for its "
    "longest, if that begins on a plane that the particle crossed."
)
DEFINITIONS = (
    "The fit is compared with the truth at the first hit. The bias is the median of "
    "p(fit)/p(true), less 1. A resolution or width is a core width: half the distance between "
    "the 15.87% and 84.13% quantiles."
)


class Report(NamedTuple):
    page: Path
    figures: dict[str, Any]


def score_table(columns: Mapping[str, Mapping[str, Any]], pulls: bool = True) -> Table:
    """Scores side by side."""
    first = next(iter(columns.values()))
    rows = [
        [label, *(formatted(column[key], style) for column in columns.values())]
        for key, (label, style) in _ROWS.items()
        if key in first
    ]
    for i, name in enumerate(STATE if pulls and "pull_width" in first else ()):
        cells = (
            f"{formatted(column['pull_median'][i], '+.2f')}, "
            f"{formatted(column['pull_width'][i], '.2f')}"
            for column in columns.values()
        )
        rows.append([f"pull of {name.replace('qop', 'q/p')}: median, width", *cells])
    return Table(["", *columns], rows)


def pull_blocks(sample: Sample, figures: dict[str, Any]) -> Iterator[PagePart]:
    fits = (plots.gaussian_fit(scores.finite(row)) for row in sample.pulls)
    figures["pull_gaussians"] = dict(zip(STATE, fits, strict=True))
    yield Title("Pulls and χ²")
    yield (
        "A pull is the fit less the truth, over the fit's error: right errors give a mean of 0 and "
        f"a width of 1. Each Gaussian is fitted within {plots.FIT_REACH:g} core widths."
    )
    yield Picture("pulls", plots.pulls_figure(sample, figures["pull_gaussians"]))


def curve_blocks(sample: Sample, figures: dict[str, Any]) -> Iterator[PagePart]:
    curves = figures["curves"] = {along: scores.curves(sample, along) for along in sample.generated}
    bends = sample.bent.any()
    quantities = {"resolution": r"$\sigma(p)\,/\,p$"} if bends else {}
    quantities["cos_theta_resolution"] = r"$\sigma(\cos\theta)$"
    yield Title("Resolution against momentum and angle")
    yield "Each point is a core width, drawn at the median of its bin."
    yield Picture("resolution", plots.curves_figure(curves, quantities))
    if bends:
        yield Title("Charge identification")
        yield Picture("charge", plots.curves_figure(curves, {"charge": "right charge"}))


def _from_input(
    kind: str,
    blocks: Callable[[PathLike | Address], Iterator[PagePart]],
    source: PathLike | Address | None,
    required: bool,
) -> Iterator[PagePart]:
    """A section that needs the hits. Unless the user named them, it says why they are missing."""
    yield Title(kind.capitalize())
    if source is None:
        yield f"The fitted file of hits was not found. Name it with --hits to see some {kind}."
        return
    try:
        yield from list(blocks(source))
    except InputError as error:
        if required:
            raise
        logger.warning("no %s are drawn: %s", kind, error)
        yield f"No {kind} are drawn: {error}"


def _track_blocks(
    sample: Sample, results: StoredResults, source: PathLike | Address
) -> Iterator[PagePart]:
    metadata = results.metadata
    detector, knows_field = loading.recorded_detector(metadata)
    hits = loading.read_first_hits(source, results)
    if not can_draw(hits.hits, detector):
        raise InputError(f"the columns of {source} do not place its hits")
    if not len(track_picture.choose(sample, hits)):
        yield "None of the file's first tracks was fitted."
        return
    if knows_field and "smooth_x" not in sample.fits:
        yield (
            "The fit gives the state at the first hit. The line and the band show where particles "
            "that start in that state fly; the real one scatters, and leaves the band at times."
        )
    figure = track_picture.tracks_figure(
        sample, hits, detector, knows_field, loading.recorded_particle(metadata)
    )
    yield Picture("tracks", figure)


def _event_blocks(results: StoredResults, source: PathLike | Address) -> Iterator[PagePart]:
    return events.event_blocks(events.read_chosen_events(source, results, None), results)


def finding_table(figures: Mapping[str, Any]) -> Table:
    rows = [
        [label, formatted(figures[key], style)] for key, (label, style) in _FINDING_ROWS.items()
    ]
    return Table(["", "finding"], rows)


def _summary_blocks(sample: Sample, figures: dict[str, Any]) -> Iterator[PagePart]:
    if sample.truth is None:
        yield "No truth was given, so there are no pulls or resolutions."
    elif sample.counted.any():
        least = sample.truth["nhit"][sample.counted].min()
        yield f"Tracks with {least} or more hits count. {DEFINITIONS}"
    yield score_table(figures["groups"])
    if not sample.fitted.any():
        yield "No track was fitted. The statuses say why."
    elif not sample.bent.any():
        yield "No track's bending measured q/p, so there are no figures of momentum or charge."
    elif straight := int((sample.fitted & ~sample.bent).sum()):
        yield (
            f"Bending did not measure the q/p of {straight:,} fitted tracks. They count in the "
            "figures against the truth, and are left out of the momentum spectrum."
        )
    if figures["tracks"]:
        yield Title("Statuses and flags")
        yield Picture("statuses", plots.statuses_figure(figures["statuses"], figures["flags"]))


@quiet_numpy
def make_report(
    fits: PathLike,
    folder: PathLike,
    *,
    truth: PathLike | None = None,
    hits: PathLike | None = None,
    min_hits: int = MIN_HITS,
    overwrite: bool = False,
) -> Report:
    """Write report.html, report.json and the pictures into `folder`.

    Tracks are drawn from `hits`, else from `truth`, else from the input that the fit recorded.
    """
    folder = output_path(folder)
    check_folder(folder, NAME, overwrite)
    results = loading.read_fits(fits)
    columns, metadata = results.columns, results.metadata
    was_found = loading.was_found(metadata)
    true_columns, finding, true_events, track_truth = None, None, None, truth
    if truth and results.events and loading.holds(truth, metadata, loading.VERTEX_TRUTH):
        true_events = loading.read_vertex_truth(truth, results)
        if not loading.holds(truth, metadata, RAW_TRUTH if was_found else loading.TRUTH_COLUMNS):
            track_truth = None
    if truth and track_truth and was_found:
        true_columns, finding = match(results, loading.read_raw_truth(truth, metadata), min_hits)
    elif truth and track_truth:
        true_columns = loading.read_truth(truth, results)
    sample = Sample(columns, true_columns, min_hits)
    figures: dict[str, Any] = {
        "tracks": len(columns["status"]),
        "detector": metadata.get("detector", {}).get("name"),
        "options": metadata.get("options"),
        "statuses": scores.status_counts(sample),
        "flags": scores.flag_counts(sample),
        "groups": scores.group_scores(sample),
    }
    opening = f"{figures['tracks']:,} tracks"
    if figures["detector"]:
        options = metadata.get("options", {}) | {
            "particle": loading.recorded_particle(metadata).name
        }
        chosen = (key if on is True else f"{key} = {on}" for key, on in options.items() if on)
        opening += f" in the detector {figures['detector']}, fitted with {', '.join(chosen)}"
    blocks: list[PagePart] = [f"{opening}."]
    if finding:
        figures["finding"] = finding
        blocks += [finding_table(finding), MATCHING]
    blocks += _summary_blocks(sample, figures)
    if results.events:
        blocks += vertex_blocks(results.events, true_events, figures)
    if tested := metadata.get("options", {}).get("dut"):
        detector = loading.recorded_detector(metadata)[0]
        blocks += dut_blocks(columns, detector, tested, figures) if detector else []
    source = hits or truth or loading.fitted_input(metadata)
    if was_found:
        blocks += _from_input("events", partial(_event_blocks, results), source, bool(hits))
    if sample.fitted.any():
        if sample.truth is not None:
            blocks += pull_blocks(sample, figures)
            blocks += [Title("Momentum and direction")]
            blocks += [Picture("errors", plots.errors_figure({"all": sample}))]
            blocks += curve_blocks(sample, figures)
        blocks += [Title("Fitted quantities"), Picture("spectra", plots.spectra_figure(sample))]
        if not was_found:
            blocks += _from_input(
                "tracks", partial(_track_blocks, sample, results), source, bool(hits)
            )
    title = f"Track fits in {locate(fits).name}"
    return Report(write_page(folder, NAME, title, blocks, figures, overwrite), figures)


def summary_lines(figures: Mapping[str, Any]) -> list[str]:
    """The main scores as plain text, for a terminal."""
    table = score_table(figures["groups"], pulls=False)
    rows = [
        table.header,
        *(finding_table(figures["finding"]).rows if "finding" in figures else ()),
        *table.rows,
        *(
            [f"efficiency of plane {k}", efficiency_text(own)]
            for k, own in figures.get("dut", {}).items()
        ),
    ]
    return [f"  {row[0]:<22}" + "".join(f"{cell:>10}" for cell in row[1:]) for row in rows]
