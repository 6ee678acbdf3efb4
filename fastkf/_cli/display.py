"""Draw events from two sides, with their material, their hits by track and the fitted curves."""

import argparse

from fastkf._cli.common import given_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", metavar="FITS", help="an output of `fastkf fit --find`")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write into")
    add(
        "--events",
        type=int,
        nargs="+",
        metavar="N",
        help="their numbers, in any run (default: four)",
    )
    add("--hits", metavar="IN", help="the fitted file, if it has moved")
    add("--overwrite", action="store_true", help="replace an earlier page and its pictures")


def run(args: argparse.Namespace) -> int:
    from fastkf._report.events import make_display

    options = given_options(args, ("events", "hits", "overwrite"))
    print(f"Wrote {make_display(args.fits, args.output, **options)}")
    return 0
