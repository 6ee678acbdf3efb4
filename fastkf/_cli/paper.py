"""Repeat the paper's study of process noise, on our simulation or on files with truth."""

import argparse

from fastkf._cli.common import add_page_arguments, given_options
from fastkf._errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="IN",
        help="files with truth: the main sample, then any for the curves (default: simulate both)",
    )
    add_page_arguments(parser, "study")
    add("-n", type=int, help="muons to simulate for the main sample (default: 5000)")
    add("--seed", type=int, help="of the simulation (default: 0)")
    add("--detector", metavar="NAME|FILE", help="a preset or a TOML file (default: ical)")
    add("--threads", type=int, metavar="N", help="default: all CPUs")


def run(args: argparse.Namespace) -> int:
    from fastkf._report.paper_study import make_study
    from fastkf._report.quality_page import summary_lines

    if args.files and given_options(args, ("n", "seed")):
        raise InputError("-n and --seed are for the simulation, which input files replace")
    options = given_options(args, ("n", "seed", "detector", "threads", "overwrite"))
    print(
        "Fitting with three kinds of process noise (a first run compiles the fitter).", flush=True
    )
    page, figures = make_study(args.output, args.files, **options)
    print(*summary_lines({"groups": figures["scores"]}), *figures["verdicts"].values(), sep="\n")
    print(f"{figures['determinant_test']['passed']:.2%} of steps pass the determinant test.")
    print(f"Wrote {page}")
    return 0
