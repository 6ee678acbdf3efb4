"""Simulate muons and raw events in ICAL, find and fit their tracks, and make reports."""

import argparse
import time
from typing import Any

MUONS = 10_000
MUONS_PER_EVENT = 10  # of the first sample, for each raw event


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="fastkf-demo", metavar="DIR", help="default: fastkf-demo")
    add("-n", type=int, default=MUONS, help=f"the number of muons (default: {MUONS})")
    add("--overwrite", action="store_true", help="also replace a report that no demo made")


def run(args: argparse.Namespace) -> int:
    from fastkf._api.fitter import Fitter
    from fastkf._io.storage.paths import output_path
    from fastkf._jobs.files import fit_files
    from fastkf._jobs.sample_file import simulate_file
    from fastkf._report.page import check_folder
    from fastkf._report.quality_page import NAME, make_report, summary_lines
    from fastkf._simulate.sample import Simulation

    started, folder = time.perf_counter(), output_path(args.output)
    hits, fits = folder / "demo_hits.root", folder / "demo_fits.root"
    overwrite = args.overwrite or hits.exists()  # the folder of an earlier demo
    check_folder(folder, NAME, overwrite)
    check_folder(folder / "finding", NAME, overwrite)

    print(f"Simulating {args.n:,} muons of 1 to 20 GeV/c in ICAL: {hits}", flush=True)
    muons: dict[str, Any] = {"p": (1, 20), "cos_theta": (0.5, 1), "charge": 0, "direction": "both"}
    simulate_file(Simulation(**muons), args.n, hits, overwrite=overwrite)
    print(f"Fitting them (a first run compiles the fitter): {fits}", flush=True)
    fit_files(hits, fits, overwrite=overwrite)
    report = make_report(fits, folder, truth=hits, overwrite=overwrite)
    print(*summary_lines(report.figures), sep="\n")

    raw, found = folder / "demo_events.root", folder / "demo_found.root"
    events = -(-args.n // MUONS_PER_EVENT)
    print(f"Simulating {events:,} events of 1 to 3 muons, as strips with noise: {raw}", flush=True)
    readout: dict[str, Any] = {
        "raw": "strips",
        "cluster_size": 1.5,
        "random_hits": 10,
        "efficiency": 0.95,
    }
    simulation = Simulation("ical-tiled", tracks=(1, 3), spread=1500, **muons, **readout)
    simulate_file(simulation, events, raw, overwrite=overwrite)
    print(f"Finding and fitting their tracks: {found}", flush=True)
    fit_files(raw, found, Fitter("ical-tiled", find=True, smooth=True), overwrite=overwrite)
    finding = make_report(found, folder / "finding", truth=raw, overwrite=overwrite)
    print(*summary_lines(finding.figures), sep="\n")
    print(f"Done in {time.perf_counter() - started:.0f} s. Open {report.page} and {finding.page}")
    return 0
