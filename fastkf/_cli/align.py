"""Find where a detector's planes are, from tracks.

It writes a whole detector file, which --detector takes, and a report of the residuals.
"""

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from fastkf._cli.common import given_options
from fastkf._cli.fit import add_fit_arguments, add_input_arguments, add_run_arguments, job_arguments
from fastkf._options import plane_list

if TYPE_CHECKING:
    from fastkf._align.iteration import Iteration

_HEADER = "      tracks    chi2/ndf  errors widened by (mm)  largest move (mm)  step (sigmas)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files of hits, as for fit")
    add("-o", "--output", required=True, metavar="ALIGNED.toml", help="the new detector file")
    add("--report", metavar="DIR", help="the report's folder (default: ALIGNED_report)")
    add = parser.add_argument_group("the alignment").add_argument
    add(
        "--fix",
        type=plane_list,
        action="extend",
        metavar="PLANES",
        help="planes that stay where they are, as in 0,4,7-9",
    )
    add(
        "--free",
        metavar="NAMES",
        help="how the others may move: of the shifts x, y, z and the rotations rx, ry, rz; "
        "and drift, for the drift curves (default: x,y,rz)",
    )
    add(
        "--group",
        type=plane_list,
        action="append",
        metavar="PLANES",
        help="planes that move as one; may be repeated",
    )
    add("--no-mask", action="store_true", help="do not look for hot pixels and strips")
    add("--max-iterations", type=int, metavar="N", help="after which it is an error (default: 30)")
    add_fit_arguments(parser)
    add_input_arguments(parser)
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from fastkf._io.storage.paths import output_path
    from fastkf._jobs.run_alignment import align

    output = output_path(args.output)
    done: list[Iteration] = []

    def show(each: "Iteration") -> None:
        if not done:
            print(_HEADER)
        done.append(each)
        numbers = f"{each.chi2_per_ndf:12.3f}{each.widening:24.3g}{each.largest_move:19.3g}"
        print(f"{each.tracks:12,}{numbers}{each.step:15.3g}", flush=True)

    with job_arguments(args) as job:
        result = align(
            args.inputs,
            output,
            fix=args.fix or (),
            groups=args.group or (),
            mask=not args.no_mask,
            report=args.report or output.parent / f"{output.stem}_report",
            progress=None if args.quiet else show,
            **given_options(args, ("free", "max_iterations")),
            **job,
        )
    if not args.quiet:
        print(f"Settled after {len(done)} {'iteration' if len(done) == 1 else 'iterations'}.")
        if hot := len(result._hot.plane):
            print(f"Masked {hot:,} hot {'channel' if hot == 1 else 'channels'}.")
        if result.weak_modes:
            print("Weak modes, which the tracks cannot tell, were held at zero:")
        for name, count in Counter(result.weak_modes).items():
            print(f"  {name}" + (f" ({count} of them)" if count > 1 else ""))
        print(*result._caveats, *(f"Wrote {path}" for path in result.files), sep="\n")
    return 0
