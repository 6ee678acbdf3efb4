"""Draw events from two sides, with their material, their hits by track and the fitted curves."""

import argparse

from fastkf._cli.common import add_page_arguments, given_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", metavar="FITS", help="an output of `fastkf fit --find`")
    add_page_arguments(parser, "page and its pictures")
    add(
        "--events",
        type=int,
        nargs="+",
        metavar="N",
        help="their numbers, in any run (default: four)",
    )
    add("--hits", metavar="IN", help="the fitted file, if it has moved")


def run(args: argparse.Namespace) -> int:
    from fastkf._report.events import make_display

    options = given_options(args, ("events", "hits", "overwrite"))
    print(f"Wrote {make_display(args.fits, args.output, **options)}")
    return 0
