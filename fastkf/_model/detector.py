"""A detector: a stack along z of material slabs and measuring planes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf._errors import InputError, unknown
from fastkf._kernels.fit.inputs import DIRECTIONS
from fastkf._model.checks import number, numbers, settle
from fastkf._model.field import FieldMap, UniformField
from fastkf._model.material import Material, as_material

MAX_PLANES = 5000
MAX_SLABS = 100_000


@dataclass(frozen=True, init=False)
class Slab:
    """A layer of one material, `thickness` mm along z. The field acts only if `magnetised`."""

    material: Material
    thickness: float
    magnetised: bool

    def __init__(
        self, material: str | Material, thickness: float, magnetised: bool = False
    ) -> None:
        if not isinstance(magnetised, bool | np.bool_):
            raise InputError(f"magnetised must be true or false, not {magnetised!r}")
        thickness = number("a slab's thickness", thickness, positive=True)
        settle(self, material=as_material(material), thickness=thickness)
        settle(self, magnetised=bool(magnetised))


@dataclass(frozen=True, init=False)
class Plane:
    """A measuring plane of no thickness, with one or two views.

    A view measures u = x cos(angle) + y sin(angle), the angle in degrees. `pitch`, `sigma` and
    `first_strip` are in mm, one for all views or one each. `sigma` defaults to pitch / sqrt(12),
    and strip n is centred on first_strip + n pitch, by default (n + 1/2) pitch. `offset` is where
    the plane really is, (dx, dy, dz), relative to where the hits' coordinates assume it.
    """

    angles: tuple[float, ...]
    pitch: tuple[float, ...] | None
    sigma: tuple[float, ...]
    first_strip: tuple[float, ...] | None
    offset: tuple[float, ...]

    def __init__(
        self,
        angles: float | Sequence[float] = (0.0, 90.0),
        pitch: float | Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
        first_strip: float | Sequence[float] | None = None,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        views = numbers("a plane's angles", angles, 1, 2)

        def each(name: str, values: object, positive: bool = True) -> tuple[float, ...] | None:
            if values is None:
                return None
            given = numbers(f"a plane's {name}", values, *{1, len(views)}, positive=positive)
            return given * (len(views) // len(given))

        pitches, sigmas = each("pitch", pitch), each("sigma", sigma)
        firsts = each("first_strip", first_strip, positive=False)
        if pitches:
            sigmas = sigmas or tuple(width / math.sqrt(12) for width in pitches)
            firsts = firsts or tuple(width / 2 for width in pitches)
        if not sigmas:
            raise InputError("a plane needs a pitch or a sigma")
        settle(self, angles=views, pitch=pitches, sigma=sigmas, first_strip=firsts)
        settle(self, offset=numbers("a plane's offset", offset, 3))


@dataclass(frozen=True, eq=False, repr=False)
class Detector:
    """Slabs and planes in the order of rising z, from `z_start`, with vacuum beyond them.

    `x_range` and `y_range` bound the active area, and `efficiency` is a plane's: both serve to tell
    a track that stopped from one that left. `z_tolerance` (mm) is how far a hit may lie from its
    plane, and `time_resolution` (ns) is that of `hit_t`. `momentum` and `direction` are defaults
    for the fit's options of those names, and `input` describes the user's hit files.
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

    def __post_init__(self) -> None:
        settle(self, stack=tuple(self.stack), z_start=number("z_start", self.z_start))
        for key in "efficiency", "z_tolerance", "time_resolution":
            settle(self, **{key: number(key, getattr(self, key), positive=True)})
        if self.momentum is not None:
            settle(self, momentum=number("momentum", self.momentum, positive=True))
        for key in "x_range", "y_range":
            if getattr(self, key) is not None:
                low, high = numbers(key, getattr(self, key), 2)
                if low >= high:
                    raise InputError(f"{key} must run from low to high, not {low:g} to {high:g}")
                settle(self, **{key: (low, high)})
        if self.efficiency > 1:
            raise InputError(f"efficiency must be at most 1, not {self.efficiency:g}")
        if self.direction not in DIRECTIONS:
            raise unknown("direction", self.direction, DIRECTIONS)
        if not isinstance(self.field, FieldMap | UniformField):
            raise InputError(f"field must be a FieldMap or a UniformField, not {self.field!r}")
        self._check_stack()

    def _check_stack(self) -> None:
        for item in self.stack:
            if not isinstance(item, Slab | Plane):
                raise InputError(f"a stack holds slabs and planes, not {item!r}")
        if not 2 <= len(self.planes) <= MAX_PLANES:
            raise InputError(f"a detector has 2 to {MAX_PLANES} planes, not {len(self.planes)}")
        if len(self.slabs) > MAX_SLABS:
            raise InputError(f"a detector has at most {MAX_SLABS} slabs, not {len(self.slabs)}")
        for z, cause in (self.plane_z, "a slab between them"), (self._true_z, "smaller z offsets"):
            if (np.diff(z) <= 0).any():
                k = int(np.argmax(np.diff(z) <= 0))
                raise InputError(f"planes {k} and {k + 1} meet at z = {z[k]:g}: they need {cause}")
        if self.field != UniformField() and not any(slab.magnetised for slab in self.slabs):
            raise InputError("the detector has a field but no magnetised slab for it to act in")

    @cached_property
    def planes(self) -> tuple[Plane, ...]:
        return tuple(item for item in self.stack if isinstance(item, Plane))

    @cached_property
    def slabs(self) -> tuple[Slab, ...]:
        return tuple(item for item in self.stack if isinstance(item, Slab))

    @cached_property
    def _slab_edges(self) -> np.ndarray:
        """The z of the slabs' faces, rounded so that the sum's last digits do not show."""
        thickness = [self.z_start, *(slab.thickness for slab in self.slabs)]
        return np.round(np.cumsum(thickness), 7)

    @cached_property
    def plane_z(self) -> np.ndarray:
        """Each plane's z without its offset: what `hit_z` is matched to."""
        is_slab = np.array([isinstance(item, Slab) for item in self.stack])
        return self._slab_edges[np.cumsum(is_slab)[~is_slab]]

    @cached_property
    def _true_z(self) -> np.ndarray:
        return self.plane_z + np.array([plane.offset[2] for plane in self.planes])

    def replace(self, **changes: Any) -> "Detector":
        """A copy with some of the arguments changed."""
        return dataclasses.replace(self, **changes)

    def aligned(self, offsets: Mapping[int, Sequence[float]]) -> "Detector":
        """A copy in which plane k has the offset offsets[k] = (dx, dy, dz)."""
        places = [i for i, item in enumerate(self.stack) if isinstance(item, Plane)]
        stack = list(self.stack)
        for k, offset in offsets.items():
            if k not in range(len(places)):
                raise InputError(f"no plane {k!r} to align: they run from 0 to {len(places) - 1}")
            stack[places[k]] = dataclasses.replace(self.planes[k], offset=tuple(offset))
        return self.replace(stack=stack)

    def _describe(self) -> dict[str, Any]:
        """Everything that a fit depends on, ready for JSON. `stack` indexes `parts`."""
        parts = {part: i for i, part in enumerate(dict.fromkeys(self.stack))}
        description = {key.name: getattr(self, key.name) for key in dataclasses.fields(self)}
        del description["input"]
        return description | {
            "parts": [dataclasses.asdict(part) for part in parts],
            "stack": [parts[item] for item in self.stack],
            "field": self.field._describe(),
        }

    def __repr__(self) -> str:
        return f"Detector({self.name!r}, {len(self.planes)} planes, {len(self.slabs)} slabs)"
