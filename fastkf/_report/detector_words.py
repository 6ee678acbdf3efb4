"""A detector in words, for checking a file against its drawing."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._detector.material.material import as_material
from fastkf._detector.repeats import repeats
from fastkf._detector.stack import Plane, Slab
from fastkf._measurements.channels import masked_keys
from fastkf._report.budget import BudgetLine
from fastkf._report.page import PagePart, Table, Title


def _number(value: float) -> str:
    return f"{round(value, 6) + 0.0:.8g}" if abs(value) >= 1e-3 else f"{value + 0.0:.3g}"


def _joined(values: Sequence[float], word: str = " x ") -> str:
    return word.join(map(_number, values))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _readout(plane: Plane) -> Iterator[str]:
    views = "x and y" if plane.angles == (0, 90) else f"u at {_joined(plane.angles, ' and ')} deg"
    yield f"measures {views}"
    if plane.pitch:
        yield f"pitch {_joined(list(dict.fromkeys(plane.pitch)), ' and ')}"
    yield "sigma " + " and ".join(f"{sigma:.3g}" for sigma in dict.fromkeys(plane.sigma))
    if plane.drift:
        curve = f" with a drift curve of {len(plane.drift_curve)} points" * bool(plane.drift_curve)
        yield ("round tubes" if plane.drift == "round" else "flat drift cells") + curve
    if any(plane.tilt):
        yield f"tilt ({_joined(plane.tilt, ', ')}) deg"
    if plane.rotation:
        yield f"rotation {_number(plane.rotation)} deg"
    if plane.tile_pitch and plane.tile_size:
        yield f"tiles {_joined(plane.tile_size)} every {_joined(plane.tile_pitch)}"


def _entry(item: Slab | Plane) -> str:
    parts = list(_readout(item)) if isinstance(item, Plane) else []
    if item.material and item.thickness:
        lengths = item.thickness / item.material.radiation_length
        share = f" ({lengths:.3g} X0)" if item.material.name != "vacuum" else ""
        parts.append(f"{_number(item.thickness)} mm of {item.material.name}{share}")
    if isinstance(item, Slab) and item.magnetised:
        parts.append("magnetised")
    if item.size:
        parts.append(f"size {_joined(item.size)}")
    if any(item.centre):
        parts.append(f"centre ({_joined(item.centre, ', ')})")
    return ", ".join(parts)


def _layers(detector: Detector) -> Table:
    """The entries by rising z, with each group that repeats given once."""
    order = np.argsort(detector._placement.middle, kind="stable")
    z, items = detector._placement.middle[order], [detector.stack[i] for i in order.tolist()]
    texts = {item: _entry(item) for item in set(items)}
    steps = np.diff(z, append=np.inf).round(6).tolist()
    numbers = np.cumsum([isinstance(item, Plane) for item in items]) - 1
    rows = []
    for start, length, repeat in repeats(
        [(texts[i], s) for i, s in zip(items, steps, strict=True)]
    ):
        if repeat == 2:  # is clearer written out
            length, repeat = 2 * length, 1
        if repeat > 1:
            period = _number(z[start + length] - z[start])
            rows.append(["", "", f"{repeat} times, every {period} mm:"])
        for i in range(start, start + length):
            plane = str(numbers[i]) if isinstance(items[i], Plane) else ""
            if plane and repeat > 1:
                plane += f", {numbers[i + length]} .. {numbers[i + length * (repeat - 1)]}"
            rows.append([_number(z[i]), plane, "| " * (repeat > 1) + texts[items[i]]])
    return Table(["middle z", "plane", "what"], rows)


def _material(line: BudgetLine) -> Table:
    rows = [
        (material.name, mm, mm / material.radiation_length, mm * material.density / 10)
        for material, mm in line.thicknesses.items()
    ]
    rows.sort(key=lambda row: -row[2])
    length, lengths, mass = np.sum([row[1:] for row in rows], axis=0)
    rows.append(("all", length, lengths, mass))
    shown = [[name, _number(mm), *(f"{round(v, 9):.4g}" for v in rest)] for name, mm, *rest in rows]
    return Table(["material", "mm", "radiation lengths", "g/cm2"], shown)


def _field(detector: Detector, line: BudgetLine) -> Iterator[str]:
    field = detector.field
    if field == UniformField():
        yield "There is no field."
        return
    if isinstance(field, FieldMap):
        sizes = field.values.shape[:-1]
        spans = (
            f"{axis} = {_number(low)} to {_number(low + step * (size - 1))}"
            for axis, low, step, size in zip(
                "xyz", field.origin, field.spacing, sizes, strict=False
            )
        )
        peak = np.linalg.norm(field.values, axis=-1).max()
        yield f"A map of {_joined(sizes)} nodes, up to {peak:.3g} T, over {', '.join(spans)} mm."
    else:
        yield f"Uniform: ({_joined([field.x, field.y, field.z], ', ')}) T."
    places = []
    if count := sum(slab.magnetised for slab in detector.slabs):
        places.append(f"in {_counted(count, 'magnetised slab')}")
    if detector.field_range:
        between = f"in everything from z = {_joined(detector.field_range, ' to ')} mm"
        places.append("everywhere" if np.isinf(detector.field_range).all() else between)
    yield f"It acts {' and '.join(places)}."
    yield f"Its integral across {_named(line)} is {line.bending:.4g} T m."


def _named(line: BudgetLine) -> str:
    return f"the line x = {line.x:.6g}, y = {line.y:.6g}" if line.x or line.y else "the z axis"


def describe_detector(detector: Detector, line: BudgetLine) -> Iterator[PagePart]:
    """`line` is the one along which material and field are summed."""
    parts = f"{_counted(len(detector.planes), 'plane')} and {_counted(len(detector.slabs), 'slab')}"
    ends = _joined(line.edges[[0, -1]].tolist(), " to ")
    yield f"{parts} in {as_material(detector.surrounding).name}, from z = {ends} mm."
    for axis, bounds in ("x", detector.x_range), ("y", detector.y_range):
        if bounds:
            yield f"The active area has {axis} = {_joined(bounds, ' to ')} mm."
    moves = np.abs([(plane.offset, plane.offset_angles) for plane in detector.planes])
    if moved := np.count_nonzero(moves.any(axis=(1, 2))):
        most = "by up to {:.3g} mm and {:.3g} deg".format(*moves.max(axis=(0, 2)))
        yield f"The alignment moves {_counted(int(moved), 'plane')}, {most}."
    if masked := len(masked_keys(detector)):
        yield f"It masks {_counted(masked, 'channel')}."
    yield Title("Layers, in mm")
    yield _layers(detector)
    yield Title(f"Material along {_named(line)}")
    yield _material(line)
    yield Title("Field")
    yield from _field(detector, line)
