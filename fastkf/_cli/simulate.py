"""Simulate single particles or raw events, and write their hits and truth to a ROOT file."""

import argparse
import time
from contextlib import nullcontext

from fastkf._cli.common import (
    given_options,
    progress_bar,
    protect_settings,
    stop_cleanly_on_sigterm,
)

_OPTIONS = (
    "p",
    "cos_theta",
    "phi",
    "charge",
    "direction",
    "seed",
    "particle",
    "efficiency",
    "noise_hits",
    "hit_truth",
    "raw",
    "tracks",
    "spread",
    "cluster_size",
    "random_hits",
    "hot_rate",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-n", type=int, required=True, help="the number of particles, or of raw events")
    add("-o", "--output", required=True, metavar="OUT.root")
    add("--seed", type=int, help="the same seed gives the same tracks (default: 0)")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--threads", type=int, metavar="N", help="default: all CPUs")
    add("-q", "--quiet", action="store_true", help="show no progress bar and no summary")

    add = parser.add_argument_group("the particles", "Two numbers give a range.").add_argument

    def add_span(name: str, unit: str, text: str) -> None:
        add(name, type=float, nargs="+", metavar=unit, help=text)

    add_span("--p", "GEV", "the momentum; a range is log-uniform (default: 5)")
    add_span("--cos-theta", "COS", "of the angle from +z (default: 0.95)")
    add_span("--phi", "RAD", "the azimuth (default: uniform)")
    add("--direction", choices=("up", "down", "both"), help="sets the sign of cos(theta)")
    add("--charge", type=int, choices=(-1, 0, 1), help="its sign; 0 for both (default: -1)")
    add("--particle", metavar="NAME", help="muon (default), electron, pion, kaon or proton")
    for axis in "xyz":
        add_span(f"--vertex-{axis}", "MM", "default: from the detector's size")

    add = parser.add_argument_group("the detector").add_argument
    add("--detector", default="ical", metavar="NAME|FILE", help="a preset or file (default: ical)")
    add("--field-map", metavar="FILE", help="replaces the detector's field")
    add("--efficiency", type=float, help="the chance that a crossing gives a hit (default: 1)")
    add("--noise-hits", type=float, metavar="MEAN", help="false hits a crossing (default: 0)")
    add("--hit-truth", action="store_true", help="also write the true state at every hit")

    add = parser.add_argument_group("raw events").add_argument
    add(
        "--raw",
        nargs="?",
        const=True,
        choices=("strips", "pixels", "points"),
        help="write whole events; of strips if every plane has a pitch",
    )
    add("--tracks", type=int, nargs="+", metavar="N", help="an event's, or a range (default: 1)")
    add("--spread", type=float, metavar="MM", help="further particles start so near the first")
    add(
        "--cluster-size",
        type=float,
        metavar="MEAN",
        help="pixels a hit, or strips a hit and view (default: 1)",
    )
    add("--random-hits", type=float, metavar="MEAN", help="false hits an event (default: 0)")
    add("--hot-rate", type=float, metavar="P", help="the chance that a masked channel fires")


def run(args: argparse.Namespace) -> int:
    from fastkf._io.detector_files.reader import load_detector
    from fastkf._io.fields.maps import read_field_map
    from fastkf._jobs.sample_file import simulate_file
    from fastkf._simulate.sample import Simulation

    started = time.perf_counter()
    protect_settings(args)
    detector = load_detector(args.detector)
    if args.field_map:
        detector = detector.replace(field=read_field_map(args.field_map))
    vertex = args.vertex_x, args.vertex_y, args.vertex_z
    simulation = Simulation(detector, vertex=vertex, **given_options(args, _OPTIONS))
    job = given_options(args, ("overwrite", "threads"))
    with stop_cleanly_on_sigterm(), nullcontext() if args.quiet else progress_bar() as progress:
        hits = simulate_file(simulation, args.n, args.output, progress=progress, **job)
    if not args.quiet:
        entries = "events" if args.raw else "tracks"
        print(f"{args.n:,} {entries} with {hits:,} hits in {time.perf_counter() - started:.2f} s")
        print(f"Wrote {args.output}")
    return 0
