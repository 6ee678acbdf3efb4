"""Fill the cache of machine code ahead of a batch job that fits or aligns.

Give the job's own options, and the NUMBA_CACHE_DIR that it will see. The jobs then only read.
"""

import argparse

from fastkf._cli.fit import add_fit_arguments, make_fitter
from fastkf._options import VERTEX


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser, VERTEX)
    parser.add_argument("--threads", type=int, metavar="N", help="as for fit; it changes nothing")
    parser.add_argument("-q", "--quiet", action="store_true", help="say nothing")


def run(args: argparse.Namespace) -> int:
    from fastkf._jobs.warm_up import fill_cache

    folder = fill_cache(make_fitter(args))
    if not args.quiet:
        print(f"The machine code is in {folder}")
    return 0
