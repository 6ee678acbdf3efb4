"""Make a web page of a fit's quality, with its pictures as PNG and its numbers as JSON."""

import argparse

from fastkf._cli.common import add_page_arguments, given_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", metavar="FITS", help="an output of `fastkf fit`")
    add_page_arguments(parser, "report")
    add("--truth", metavar="IN", help="the fitted file, if it has true_* branches")
    add("--hits", metavar="IN", help="the fitted file, for drawing its hits, if it has moved")
    add(
        "--min-hits", type=int, metavar="N", help="with truth, the shortest that count (default: 7)"
    )


def run(args: argparse.Namespace) -> int:
    from fastkf._report.quality_page import make_report, summary_lines

    options = given_options(args, ("truth", "hits", "min_hits", "overwrite"))
    report = make_report(args.fits, args.output, **options)
    print(*summary_lines(report.figures), f"Wrote {report.page}", sep="\n")
    return 0
