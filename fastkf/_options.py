"""The options of a fit, as a table. `Fitter`'s arguments and the command's flags follow."""

import argparse
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, get_type_hints

from fastkf._errors import unknown

NOISE_METHODS = ("series", "mankel", "none", "eig", "paper")
DIRECTIONS = ("auto", "order", "time", "up", "down")
FIT, FINDING, VERTEX = "the fit", "track finding", "the event"  # the groups of flags in the help


class Option(NamedTuple):
    """One that is off by default is a switch; one with `choices` is one of them."""

    default: Any
    help: str
    choices: tuple[str, ...] = ()
    parse: Callable[[str], Any] = str  # the flag's value
    metavar: str | None = None
    group: str | None = FIT  # None if each command has its own flag
    # Outputs record their options, for `--resume` to compare. One that format 1 lacks is recorded
    # only where it is set, so that older outputs still count as finished.
    always_recorded: bool = False


def plane_list(text: str) -> list[int]:
    """The planes that a flag lists."""
    planes: list[int] = []
    for item in text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,5})(?:-(\d{1,5}))?\s*", item)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise argparse.ArgumentTypeError(f"planes are listed as in 0,4,7-9, not {text!r}")
        planes += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return planes


def _first(default: Any, help: str, **more: Any) -> Option:
    return Option(default, help, always_recorded=True, **more)


class FitOptions(TypedDict, total=False):
    noise: Annotated[
        str, _first("series", "how the process noise is computed", choices=NOISE_METHODS)
    ]
    precision: Annotated[str, _first("double", "of the arithmetic", choices=("double", "single"))]
    particle: Annotated[
        Any,
        _first(
            "muon", "muon, electron, pion, kaon, proton or, in Python, a `Particle`", metavar="NAME"
        ),
    ]
    range: Annotated[bool, _first(False, "add the range of a stopped particle to its fit")]
    robust: Annotated[bool, _first(False, "weigh outliers down, and write each hit's weight")]
    smooth: Annotated[
        bool, _first(False, "write the state, covariance and unbiased residual at every hit")
    ]
    truncated: Annotated[bool, _first(False, "tracks may be cut short: never assume a stop")]
    direction: Annotated[
        str | None,
        _first(
            None,
            "how the direction of flight is found; by default as the detector says",
            choices=DIRECTIONS,
        ),
    ]
    momentum: Annotated[
        float | None,
        _first(
            None,
            "in GeV/c, for tracks whose bending cannot give it; by default the detector's",
            parse=float,
            metavar="GEV",
        ),
    ]
    dut: Annotated[
        int | Sequence[int] | None,
        Option(
            None,
            "planes under test: leave their hits out, and write where each track crosses them",
            parse=plane_list,
            metavar="PLANES",
        ),
    ]
    scattering: Annotated[
        bool, Option(False, "the size of the scattering counts towards the momentum too")
    ]
    find: Annotated[
        bool, Option(False, "each entry is an event: find its tracks, and fit those", group=FINDING)
    ]
    min_planes: Annotated[
        int | None,
        Option(
            None,
            "the fewest planes of a found track; by default 5, or less if there are few",
            parse=int,
            metavar="N",
            group=FINDING,
        ),
    ]
    min_momentum: Annotated[
        float | None,
        Option(
            None,
            "in GeV/c, the lowest that finding allows for; by default 0.2",
            parse=float,
            metavar="GEV",
            group=FINDING,
        ),
    ]
    vertex: Annotated[
        bool, Option(False, "add each event's vertex, muon and hadrons' energy", group=VERTEX)
    ]
    muon_range: Annotated[
        float | None,
        Option(
            None,
            "a muon goes at least as far as one of this momentum, in GeV/c; by default 0.9",
            parse=float,
            metavar="GEV",
            group=VERTEX,
        ),
    ]
    threads: Annotated[
        int | None, Option(None, "by default all that this process may use", group=None)
    ]


_HINTS = get_type_hints(FitOptions, include_extras=True)
OPTIONS: dict[str, Option] = {name: hint.__metadata__[0] for name, hint in _HINTS.items()}


def with_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, with its switches as booleans and its choices checked."""
    for name in given.keys() - OPTIONS.keys():
        raise TypeError(f"Fitter() got an unexpected keyword argument {name!r}")
    chosen = {}
    for name, option in OPTIONS.items():
        value = given.get(name, option.default)
        if option.choices and value is not option.default and value not in option.choices:
            raise unknown("noise method" if name == "noise" else name, value, option.choices)
        chosen[name] = bool(value) if option.default is False else value
    return chosen


def recorded(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The options that an output records."""
    return {
        name: value
        for name, value in chosen.items()
        if OPTIONS[name].always_recorded or value != OPTIONS[name].default
    }


Class = TypeVar("Class", bound=type)


def takes_options(cls: Class) -> Class:
    """Spell out the `**options` of a class in its signature, and at the end of its docstring."""
    constructor: Any = vars(cls)["__init__"]
    signature = inspect.signature(constructor)
    *parameters, _ = signature.parameters.values()
    entries = []
    for name, option in OPTIONS.items():
        kind, annotation = inspect.Parameter.KEYWORD_ONLY, _HINTS[name].__origin__
        parameters.append(
            inspect.Parameter(name, kind, default=option.default, annotation=annotation)
        )
        choices = f": {', '.join(map(repr, option.choices))}" if option.choices else ""
        entry = f"    {name}: {option.help[0].upper()}{option.help[1:]}{choices}."
        entries.append(textwrap.fill(entry, 96, subsequent_indent=" " * 8))
    constructor.__signature__ = signature.replace(parameters=parameters)
    cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), *entries])
    return cls
