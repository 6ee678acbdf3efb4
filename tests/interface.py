"""The public interface as lines of text, one for each thing that a user's code can depend on.

`python tests/interface.py` prints those that the release did not have.
"""

import argparse
import dataclasses
import enum
import inspect
import pkgutil
import tempfile
from pathlib import Path

import awkward as ak
import uproot

import fastkf
import fastkf.jit
from fastkf._align.iteration import Alignment, Iteration
from fastkf._cli import _parser
from fastkf._fit.embedded import Fits
from fastkf._simulate.sample import Simulation

LISTS = Path(__file__).parent / "data" / "interface"


def listed(name):
    return set((LISTS / f"{name}.txt").read_text().splitlines())


def members(cls):
    """The names of a class's public attributes, without those of Python's own bases."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("fastkf")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def public_objects():
    """Every exported function and class, and the classes' methods and properties, by name."""
    for module in fastkf, fastkf.jit:
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
                yield f"{module.__name__}.{name}", getattr(item, "py_func", item)
            if inspect.isclass(item):
                for member in members(item):
                    value = getattr(item, member, None)
                    if inspect.isroutine(value) or isinstance(value, property):
                        yield f"{module.__name__}.{name}.{member}", value


def arguments(item):
    if not callable(item) or (inspect.isclass(item) and issubclass(item, enum.Enum | Exception)):
        return []
    found = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    if item is fastkf.simulate:  # its **options
        found += [each for each in arguments(Simulation) if each.kind is each.KEYWORD_ONLY]
    return found


def names():
    for module in pkgutil.iter_modules(fastkf.__path__):
        if not module.name.startswith("_"):
            yield f"name fastkf.{module.name}"
    for module in fastkf, fastkf.jit:
        yield from (f"name {module.__name__}.{name}" for name in module.__all__)
    for name, item in public_objects():
        if isinstance(item, enum.EnumType):
            yield from (f"name {name}.{key} = {int(n)}" for key, n in item.__members__.items())
        elif inspect.isclass(item):
            yield from (f"name {name}.{member}" for member in members(item))
        for position, argument in enumerate(arguments(item)):
            place = position if argument.kind <= argument.POSITIONAL_OR_KEYWORD else "keyword"
            yield f"argument {name} {place} {argument.replace(annotation=argument.empty)}"


def flags(parser=None):
    parser = parser or _parser()
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        elif not isinstance(action, argparse._HelpAction):
            name = " ".join(action.option_strings) or f"{positionals.index(action)} {action.dest}"
            default = "required" if action.required else f"default={action.default!r}"
            default = default.replace(repr(argparse.SUPPRESS), "None")
            values = 1 if action.nargs is None else action.nargs
            yield f"flag {parser.prog} {name} values={values} {default}"
            yield from (f"flag {parser.prog} {name} takes {each}" for each in action.choices or ())


def _columns(source, table):
    for name in table.fields if isinstance(table, ak.Array) else table:
        yield f"column {source} {name}: {ak.type(ak.Array(table[name])).content}"


def _attributes(source, result):
    for name in {*members(type(result)), *getattr(result, "__dict__", ())}:
        if not name.startswith("_"):
            yield f"attribute {source} {name}"


def results():
    """The columns and attributes of what the functions return and write."""
    hits = fastkf.simulate(8, hit_truth=True)
    yield from _columns("simulate", hits)
    fitter = fastkf.Fitter()
    tracks = fitter.fit(hits)
    yield from _attributes("Fitter", fitter)
    yield from _attributes("Tracks", tracks)
    yield from _columns("fit", tracks)
    yield from _columns("extrapolate", fitter.extrapolate(tracks, hits["true_vz"]))

    per_hit = fastkf.Fitter(smooth=True, robust=True)
    added = {name: column for name, column in per_hit.fit(hits).items() if name not in tracks}
    yield from _columns("fit(smooth,robust)", added)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(__file__).parent / "data" / "paper_5gev.root", Path(folder, "a.root")
        summary = fastkf.fit_files(source, output, per_hit)
        with uproot.open(output) as file:
            yield from (
                f"branch {name}: {kind}" for name, kind in file["tracks"].typenames().items()
            )
    yield from _attributes("fit_files()", summary)
    yield from _attributes("fit_files().files", summary.files[0])
    yield from (f"attribute jit.fit() {k} {name}" for k, name in enumerate(Fits._fields))

    yield from (f"attribute align() {name}" for name in members(Alignment))
    yield from (f"attribute align().iterations {name}" for name in Iteration._fields)
    events = fastkf.simulate(8, raw="strips")
    yield from _columns("simulate(raw)", events)
    found = fastkf.fit(events, find=True)
    yield from _columns("fit(find)", {name: found[name] for name in found if name not in tracks})
    tested = fastkf.fit(hits, dut=70)
    yield from _columns("fit(dut)", {name: tested[name] for name in tested if name not in tracks})


if __name__ == "__main__":
    print(*sorted({*names(), *flags(), *results()} - listed("released")), sep="\n")
