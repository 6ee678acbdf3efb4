"""Describe a detector: its layers, material and field, in words and as a picture."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

MOST_ROWS = 60  # of a table in the terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("detector", metavar="DETECTOR", help="a preset or a TOML file")
    add(
        "-o", "--output", metavar="DIR", help="also write a picture and a web page into this folder"
    )
    add("--overwrite", action="store_true", help="replace an earlier picture and page")


def _table_lines(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    shown = [header, *rows[:MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if len(rows) > MOST_ROWS:
        yield f"  ... and {len(rows) - MOST_ROWS:,} more rows, which -o DIR writes"


def run(args: argparse.Namespace) -> int:
    from fastkf._io.detector_files.reader import load_detector
    from fastkf._report.budget import BudgetLines
    from fastkf._report.detector_picture import detector_figure
    from fastkf._report.detector_words import describe_detector
    from fastkf._report.page import Picture, Table, Title, check_folder, write_page

    folder = Path(args.output).expanduser() if args.output else None
    if folder:
        check_folder(folder, "detector", args.overwrite)
    detector = load_detector(args.detector)
    lines = BudgetLines(detector)
    line = lines.typical()
    blocks = list(describe_detector(detector, line))
    print(f"{detector.name}: ", end="")
    for block in blocks:
        if isinstance(block, Table):
            print(*_table_lines(*block), sep="\n")
        else:
            print(f"\n{block.text}" if isinstance(block, Title) else block)
    if folder is None:
        print("\nAdd -o DIR for a picture.")
        return 0
    blocks.insert(0, Picture("detector", detector_figure(detector, lines.extent, line)))
    figures = {
        "plane_z": detector.plane_z.tolist(),
        "line": [line.x, line.y],
        "radiation_lengths": float(line.radiation_lengths.sum()),
        "field_integral": line.bending,
    }
    page = write_page(folder, "detector", str(detector.name), blocks, figures, args.overwrite)
    print(f"\nWrote {page.with_suffix('.png')} and {page}")
    return 0
