"""Measure this machine's throughput."""

import argparse
import json
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--threads", type=int, help="the most threads to try (default: all)")


def _table(result: dict[str, Any]) -> str:
    lines = [
        f"CPU: {result['cpu']}, {result['vector_bits']}-bit vectors "
        f"({result['lanes']['double']} double or {result['lanes']['single']} single lanes)",
        f"Sample: {result['tracks']:,} simulated 5 GeV/c muons in ICAL, {result['hits']:,} hits",
        "",
        f"{'precision':<10}{'threads':>8}{'tracks/s':>12}{'hits/s':>14}{'ns/hit':>9}",
    ]
    lines += [
        f"{row['precision']:<10}{row['threads']:>8}{row['tracks_per_second']:>12,.0f}"
        f"{row['hits_per_second']:>14,.0f}{row['ns_per_hit']:>9.1f}"
        for row in result["fits"]
    ]
    return "\n".join(lines + result["notes"])


def run(args: argparse.Namespace) -> int:
    from fastkf._report.throughput import measure_throughput

    result = measure_throughput(args.threads)
    print(json.dumps(result, indent=2) if args.json else _table(result))
    return 0
