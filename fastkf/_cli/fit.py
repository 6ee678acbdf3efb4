"""Fit the tracks in ROOT, Parquet or CSV files."""

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from fastkf._cli.common import (
    given_options,
    progress_bar,
    protect_settings,
    stop_cleanly_on_sigterm,
)
from fastkf._errors import InputError
from fastkf._options import FINDING, FIT, OPTIONS, VERTEX, Option
from fastkf._status import Flag

if TYPE_CHECKING:
    from fastkf._api.fitter import Fitter
    from fastkf._jobs.summary import JobSummary

_DOUBTS = Flag.POOR_FIT | Flag.AMBIGUOUS  # the flags that the summary counts
_JOB_OPTIONS = ("overwrite", "resume", "format", "tree", "length_unit", "time_unit", "chunk_mb")
_MAP_OPTIONS = {
    "field_length_unit": "length_unit",
    "field_unit": "field_unit",
    "field_offset": "offset",
    "field_scale": "scale",
    "field_names": "names",
    "field_nodes": "nodes",
    "field_mirror": "mirror",
    "field_accuracy": "accuracy",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="IN",
        help="files, URLs, folders, patterns such as 'runs/*.root', FILE.root:TREE, or @LIST",
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a .root or .parquet file, or a folder that gets one output for each input",
    )
    add_fit_arguments(parser, VERTEX)
    _add_file_arguments(parser)


def _add_option(group: argparse._ArgumentGroup, name: str, option: Option) -> None:
    flag, text = f"--{name.replace('_', '-')}", option.help.replace("`", "")
    if option.default is False:
        group.add_argument(flag, action="store_true", help=text)
        return
    text += f" (default: {option.default})" if option.default else ""
    parse: Any = None if option.parse is str else option.parse
    group.add_argument(
        flag, type=parse, choices=option.choices or None, metavar=option.metavar, help=text
    )


def add_fit_arguments(parser: argparse.ArgumentParser, *more_groups: str) -> None:
    """The options that `make_fitter` reads, but for --threads."""
    groups = {title: parser.add_argument_group(title) for title in (FIT, FINDING, *more_groups)}
    groups[FIT].add_argument(
        "--detector",
        default="ical",
        metavar="NAME|FILE",
        help="ical (default), ical-tiled, minos-like, mini-ical or a TOML file",
    )
    for name, option in OPTIONS.items():
        if option.group in groups:
            _add_option(groups[option.group], name, option)

    add = parser.add_argument_group("the field").add_argument
    add(
        "--field-map", metavar="FILE", help="text, CSV, ROOT or .npz; replaces the detector's field"
    )
    add(
        "--field-length-unit", metavar="UNIT", help="um, mm, cm or m (default: the file's, else mm)"
    )
    add("--field-unit", metavar="UNIT", help="T, mT, kG or G (default: the file's, else T)")
    add("--field-offset", type=float, nargs=3, metavar=("X", "Y", "Z"), help="moves the map, in mm")
    add("--field-scale", type=float, metavar="FACTOR", help="multiplies the field")
    add(
        "--field-names",
        metavar="NAMES",
        help="the map's tree, its histograms as BX,BY[,BZ], or a table's columns as r,z,Br,Bz",
    )
    add("--field-nodes", choices=("centres", "low-edges"), help="of bins (default: centres)")
    add(
        "--field-mirror",
        metavar="PLANES",
        help="unfolds a half, quadrant or octant, as in x,y or x=tangential,y=normal",
    )
    add(
        "--field-accuracy",
        type=float,
        metavar="SHARE",
        help="of the peak field, in resampling an (r, z) or uneven map (default: 0.001)",
    )


def add_input_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the input")
    add = group.add_argument
    add("--tree", metavar="NAME", help="the TTree or RNTuple to read (default: events)")
    add(
        "--column",
        action="append",
        metavar="OURS=YOURS",
        help="your name for a column, as in hit_x=posX; hit_t= ignores one; "
        "nhit=NAME counts the hits in padded arrays; may be repeated",
    )
    add("--length-unit", metavar="UNIT", help="um, mm (default), cm or m")
    add("--time-unit", metavar="UNIT", help="ps, ns (default), us, ms or s")
    return group


def add_run_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the job")
    add = group.add_argument
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--threads", type=int, metavar="N", help="default: all CPUs, or one for each Dask task")
    add("--chunk-mb", type=float, metavar="MB", help="the size of a chunk of hits (default: 32)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("-q", "--quiet", action="store_true", help="show no progress bar and no summary")
    return group


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser).add_argument(
        "--copy", action="append", metavar="NAMES", help="columns to pass through, as in 'true_*,w'"
    )
    add = add_run_arguments(parser).add_argument
    add("--format", choices=("root", "parquet"), help="of the outputs in a folder (default: root)")
    add("--resume", action="store_true", help="keep finished outputs and do the rest")


@contextmanager
def job_arguments(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """What `fit_files` and `align` both take. Within it, SIGTERM stops the job cleanly."""
    from fastkf._jobs.dask_client import connect

    protect_settings(args)
    shared = {"fitter": make_fitter(args), "columns": _column_pairs(args.column or [])}
    with (
        stop_cleanly_on_sigterm(),
        connect(args.scheduler) if args.scheduler else nullcontext() as client,
    ):
        yield shared | given_options(args, _JOB_OPTIONS) | {"client": client}


def run(args: argparse.Namespace) -> int:
    from fastkf._jobs.files import fit_files, job_error

    copy = args.copy and [name.strip() for names in args.copy for name in names.split(",")]
    with job_arguments(args) as job, nullcontext() if args.quiet else progress_bar() as progress:
        summary = fit_files(
            args.inputs, args.output, copy=copy, progress=progress, check=False, **job
        )
    if summary.failed and len(summary.files) == 1:
        raise job_error(summary)
    if not args.quiet:
        print("\n".join(_summary_lines(summary, args.output, args.find)))
    if summary.failed:  # each was logged as it failed
        raise InputError(
            f"{len(summary.failed)} of {len(summary.files)} files failed; --resume retries them"
        )
    return 0


def make_fitter(args: argparse.Namespace) -> "Fitter":
    from fastkf._api.fitter import Fitter
    from fastkf._io.fields.maps import read_field_map

    given = given_options(args, _MAP_OPTIONS)
    if given and args.field_map is None:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs --field-map")
    options = {_MAP_OPTIONS[name]: value for name, value in given.items()}
    field = None if args.field_map is None else read_field_map(args.field_map, **options)
    return Fitter(args.detector, field_map=field, **given_options(args, OPTIONS))


def _column_pairs(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--column takes OURS=YOURS, as in hit_x=posX, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs)


def _share_line(name: str, count: int, tracks: int) -> str:
    return f"  {name.lower():<20}{count:>12,}{count / tracks:>8.1%}"


def _summary_lines(summary: "JobSummary", output: str, find: bool) -> Iterator[str]:
    tracks, seconds = summary.tracks, summary.seconds
    yield f"{tracks:,} tracks in {seconds:.2f} s ({tracks / seconds:,.0f} tracks/s)"
    yield from (_share_line(name, count, tracks) for name, count in summary.statuses.most_common())
    if doubts := {name: n for name, n in summary.flags.most_common() if Flag[name] in _DOUBTS}:
        yield "Fitted, but flagged:"
        yield from (_share_line(name, count, tracks) for name, count in doubts.items())
    if find:
        yield f"Events with no track: {summary.events_without_tracks:,}"
    written = [file.output for file in summary.files if not file.error and not file.skipped]
    if written:
        yield f"Wrote {written[0] if len(written) == 1 else f'{len(written):,} files in {output}'}"
    if skipped := sum(file.skipped for file in summary.files):
        yield f"Kept {skipped:,} finished {'file' if skipped == 1 else 'files'}"
    if summary.left_out:
        reasons = Counter(reason.partition(" as ")[0] for reason in summary.left_out.values())
        yield f"Left out {reasons.total():,}: " + "; ".join(
            f"{n:,} {why}" for why, n in reasons.items()
        )
