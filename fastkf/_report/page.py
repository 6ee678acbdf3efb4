"""A folder with one self-contained web page, its pictures as PNG files and its numbers as JSON."""

import base64
import html
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fastkf._errors import InputError
from fastkf._io.storage.atomic import atomic_output, check_free
from fastkf._version import __version__

DOTS_PER_INCH = 110
# A figure that does not exist, such as the mean of no hits, is NaN. The page shows it as n/a.
quiet_numpy = np.errstate(all="ignore")

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
p { max-width: 52rem; overflow-wrap: anywhere }
img { display: block; max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
footer { margin-top: 3rem; color: #666 }
"""


class Title(NamedTuple):
    text: str


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    name: str
    figure: Figure


PagePart = Title | Table | Picture | str  # a string is a paragraph


def formatted(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "n/a"


def _outputs(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.html", folder / f"{name}.json"


def check_folder(folder: Path, name: str, overwrite: bool) -> None:
    """Refuse, before any work, a folder that cannot take the page."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} exists and is not a folder")
    for path in _outputs(folder, name):
        check_free(path, overwrite)


def _for_json(value: Any) -> Any:
    """JSON has no NaN: a figure that does not exist is null."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


@quiet_numpy
def write_page(
    folder: Path, name: str, title: str, blocks: Iterable[PagePart], figures: Any, overwrite: bool
) -> Path:
    """Write NAME.html, NAME.json and a PNG file for each picture, and return the page's path."""
    files, body = {}, [_tags("h1", [title])]
    for block in blocks:
        if isinstance(block, Picture):
            buffer = io.BytesIO()
            block.figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
            files[folder / f"{block.name}.png"] = buffer.getvalue()
            source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
            body.append(f'<img alt="{block.name.replace("_", " ")}" src="{source}">')
        elif isinstance(block, Table):
            rows = [_tags("th", block.header), *(_tags("td", row) for row in block.rows)]
            body.append(f"<div><table><tr>{'</tr><tr>'.join(rows)}</tr></table></div>")
        else:
            body.append(_tags("h2", block) if isinstance(block, Title) else _tags("p", [block]))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"{_tags('title', [title])}<style>{_STYLE}</style>"
    body.append(_tags("footer", [f"Made by fastkf {__version__}."]))
    page, numbers = _outputs(folder, name)
    files[numbers] = json.dumps(_for_json(figures), indent=1).encode() + b"\n"
    files[page] = "\n".join(['<!DOCTYPE html><html lang="en">', head, *body, "</html>"]).encode(
        errors="backslashreplace"
    )
    for path in files:
        check_free(path, overwrite)
    for path, content in files.items():
        with atomic_output(path, overwrite) as partial:
            partial.write_bytes(content)
    return page
