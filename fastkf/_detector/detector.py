"""A detector: slabs of material and measuring planes along z, in a field."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf._checks import interval, number, numbers, rising_pairs, settle, shown
from fastkf._detector.description import description_of
from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._detector.material.material import Material, as_material
from fastkf._detector.overlaps import (
    check_material_apart,
    check_planes_apart,
    check_planes_uncut,
    check_tilts,
)
from fastkf._detector.placement import Placement, place
from fastkf._detector.stack import Plane, Slab
from fastkf._errors import InputError, unknown
from fastkf._options import DIRECTIONS

MAX_PLANES = 5000
MAX_SLABS = 100_000
FARTHEST = 1e9  # mm
LEAST_EFFICIENCY = 1e-6


def _box(ranges: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(ranges, Sequence | np.ndarray) or len(ranges) != 3:
        raise InputError(f"source must be [[x0, x1], [y0, y1], [z0, z1]], not {shown(ranges)}")
    box = tuple(
        numbers(f"the source's {x}", ends, 2) for x, ends in zip("xyz", ranges, strict=True)
    )
    if any(low > high for low, high in box):
        raise InputError(f"the source's ranges must run from low to high, not {shown(ranges)}")
    return box


@dataclass(frozen=True, eq=False, repr=False)
class Detector:
    """Slabs and planes along z, in a field.

    Args:
        stack: The `Slab` and `Plane` entries, each at its own z or behind the entry before it.
        z_start: Where a first entry without a z begins, in mm.
        field: A `UniformField` or `FieldMap`, by default zero. It acts in magnetised slabs, and in
            everything within `field_range`.
        x_range: The bounds (low, high) of the active area in x, in mm. A track that heads out of
            them is not taken to stop.
        y_range: The same in y.
        name: A label.
        efficiency: The chance that crossing a plane gives a hit. It tells a stop from a few holes.
        z_tolerance: How far a hit may lie from its plane, in mm.
        time_resolution: The error of `hit_t`, in ns.
        momentum: The default for the `Fitter` option of this name.
        direction: The default for the `Fitter` option of this name.
        input: Describes the user's hit files, as a detector file's [input] table does.
        surrounding: The material that fills the gaps and all beyond the ends.
        field_range: A range (low, high) of z in mm, which may be infinite.
        hadron_calibration: Pairs of `hadron_hits` and the hadrons' energy in GeV, both rising.
        source: The ranges of x, y and z, in mm, that most tracks come from. It speeds up finding,
            and tracks from elsewhere are found too.
    """

    stack: Sequence[Slab | Plane]
    _: dataclasses.KW_ONLY
    z_start: float = 0.0
    field: FieldMap | UniformField = dataclasses.field(default_factory=UniformField)
    x_range: Sequence[float] | None = None
    y_range: Sequence[float] | None = None
    name: str = "detector"
    efficiency: float = 0.95
    z_tolerance: float = 1.0
    time_resolution: float = 1.0
    momentum: float | None = None
    direction: str = "auto"
    input: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    surrounding: str | Material = "vacuum"
    field_range: Sequence[float] | None = None
    hadron_calibration: Sequence[Sequence[float]] | None = None
    source: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.stack, Iterable):
            raise InputError(f"a stack is a list of slabs and planes, not {shown(self.stack)}")
        settle(self, stack=tuple(self.stack), z_start=number("z_start", self.z_start))
        settle(self, surrounding=as_material(self.surrounding))
        for key in "efficiency", "z_tolerance", "time_resolution":
            settle(self, **{key: number(key, getattr(self, key), positive=True)})
        if self.momentum is not None:
            settle(self, momentum=number("momentum", self.momentum, positive=True))
        for key in "x_range", "y_range", "field_range":
            if (value := getattr(self, key)) is not None:
                settle(self, **{key: interval(key, value, infinite=key == "field_range")})
        if self.source is not None:
            settle(self, source=_box(self.source))
        if (points := self.hadron_calibration) is not None:
            settle(self, hadron_calibration=rising_pairs("hadron_calibration", points))
        if not LEAST_EFFICIENCY <= self.efficiency <= 1:
            limits = f"at least {LEAST_EFFICIENCY:g} and at most 1"
            raise InputError(f"efficiency must be {limits}, not {self.efficiency:g}")
        is_label = isinstance(self.name, float) and np.isfinite(self.name)
        if not (is_label or isinstance(self.name, str | int)):
            raise InputError(f"name must be text in quotes, not {shown(self.name)}")
        if self.direction not in DIRECTIONS:
            raise unknown("direction", self.direction, DIRECTIONS)
        if not isinstance(self.field, FieldMap | UniformField):
            raise InputError(f"field must be a FieldMap or a UniformField, not {self.field!r}")
        self._check_stack()
        acts = self.field_range or any(slab.magnetised for slab in self.slabs)
        if self.field != UniformField() and not acts:
            raise InputError(
                "the detector has a field but no magnetised slab or field_range for it to act in"
            )

    def _check_stack(self) -> None:
        for item in self.stack:
            if not isinstance(item, Slab | Plane):
                raise InputError(f"a stack holds slabs and planes, not {item!r}")
        planes = len(self.stack) - len(self.slabs)
        if not 2 <= planes <= MAX_PLANES:
            raise InputError(f"a detector has 2 to {MAX_PLANES} planes, not {planes}")
        if len(self.slabs) > MAX_SLABS:
            raise InputError(f"a detector has at most {MAX_SLABS} slabs, not {len(self.slabs)}")
        check_tilts(self.stack)
        reach = np.abs(self._placement).max(axis=0)
        reach[self._plane_entries] = np.maximum(reach[self._plane_entries], abs(self._true_z))
        if reach.max() > FARTHEST:
            i = int(np.argmax(reach > FARTHEST))
            where = f"{reach[i]:g} mm from z = 0, and the limit is {FARTHEST:g}"
            raise InputError(f"stack[{i}] reaches {where}")
        check_planes_apart(self.stack, self._plane_entries, self.plane_z, self._true_z)
        check_planes_uncut(self.stack, self._placement)
        check_material_apart(self.stack, self._placement)

    @cached_property
    def _placement(self) -> Placement:
        return place(self.stack, self.z_start)

    @cached_property
    def _plane_entries(self) -> np.ndarray:
        """Each plane's place in the stack."""
        entries = np.flatnonzero([isinstance(item, Plane) for item in self.stack])
        return entries[np.argsort(self._placement.middle[entries], kind="stable")]

    @cached_property
    def planes(self) -> tuple[Plane, ...]:
        """In the order of rising z, which `hit_layer` counts; those at one z in the stack's."""
        listed = {i: item for i, item in enumerate(self.stack) if isinstance(item, Plane)}
        return tuple(listed[i] for i in self._plane_entries.tolist())

    @cached_property
    def slabs(self) -> tuple[Slab, ...]:
        """The stack's slabs, in its order."""
        return tuple(item for item in self.stack if isinstance(item, Slab))

    @cached_property
    def plane_z(self) -> np.ndarray:
        """The z of each plane's centre without its offset, which is what `hit_z` is matched to."""
        return self._placement.middle[self._plane_entries]

    @cached_property
    def _true_z(self) -> np.ndarray:
        return self.plane_z + np.array([plane.offset[2] for plane in self.planes])

    def replace(self, **changes: Any) -> "Detector":
        """A copy in which `changes` replace the arguments of those names."""
        return dataclasses.replace(self, **changes)

    def aligned(self, offsets: Mapping[int, Sequence[float]]) -> "Detector":
        """A copy in which plane k has the alignment `offsets[k]`, in place of any that it had.

        That is (dx, dy, dz) in mm, and may go on with the angles about x, y and z in degrees.
        """
        changes = {}
        for k, offset in offsets.items():
            move = numbers(f"the offset of plane {k}", offset, 3, 6)
            changes[k] = {"offset": move[:3], "offset_angles": move[3:] or (0.0, 0.0, 0.0)}
        return self._with_planes(changes, "align")

    def _with_planes(
        self, changes: Mapping[int, Mapping[str, Any]], purpose: str = "change"
    ) -> "Detector":
        """A copy in which `changes[k]` replace those arguments of plane k."""
        stack, last = list(self.stack), len(self.planes) - 1
        for k, arguments in changes.items():
            if k not in range(last + 1):
                raise InputError(f"no plane {shown(k)} to {purpose}: they run from 0 to {last}")
            stack[self._plane_entries[k]] = dataclasses.replace(self.planes[k], **arguments)
        return self.replace(stack=stack)

    def _describe(self) -> dict[str, Any]:
        """Everything that a fit depends on, ready for JSON. `stack` indexes `parts`."""
        settings = {key.name: getattr(self, key.name) for key in dataclasses.fields(self)}
        del settings["input"], settings["hadron_calibration"]
        return description_of(settings)

    def __repr__(self) -> str:
        return f"Detector({self.name!r}, {len(self.planes)} planes, {len(self.slabs)} slabs)"
