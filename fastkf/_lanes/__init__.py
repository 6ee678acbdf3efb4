"""The SIMD number type: one track, or one step, to a lane. Only this package knows LLVM.

Compiled code comes in three kinds:

- An `@inline` function is straight-line maths. It runs as Python once, at compile time, on
  `Lanes` that emit vector instructions. So its loops unroll, it may use any Python it likes, and
  a plain 0.0 or 1.0 in a matrix is a known zero or one that costs nothing. It cannot branch on
  data: it uses `where`.
- A `@kernel` is a Numba function. It holds the loops and branches that depend on data, and passes
  lanes, arrays and (named) tuples of them to `@inline` functions.
- A `@stage` is a kernel that is compiled and cached apart from its callers, on first need.

The types that mypy checks, which are the same on both sides of such a call:

- `Lanes` and `Mask` hold a number and a truth value a lane. `Real`, `Index` and `Truth` may also be
  plain Python values: a known constant, or a kernel's scalar.
- `Memory` is an array of floats in either precision, and `Floats` one of float64. `in_lanes` gives
  an inline function their `Array` methods.
- `Switch` is an option that is fixed when a kernel compiles.

Multiply-adds are fused where the source writes them and nowhere else, so a lane's result is the
same to the bit whatever its neighbours do.
"""

from fastkf._lanes import numba_check as numba_check  # first: it explains an unsuitable Numba
from fastkf._lanes.allocation import aligned_empty, aligned_zeros, new_records, raw_records
from fastkf._lanes.bridge import inline
from fastkf._lanes.cpu import VECTOR_BYTES, cpu_name, lane_count
from fastkf._lanes.decorators import entry_point, inline_kernel, kernel, kernel_by_type
from fastkf._lanes.maths import (
    absolute,
    any_lane,
    arctan2,
    clip,
    copysign,
    count_lanes,
    dense,
    exp,
    float_bits,
    floor,
    from_bits,
    in_float32,
    is_finite,
    join_lanes,
    lane_numbers,
    log,
    maximum,
    minimum,
    power_of_two,
    prefetch,
    scalar,
    split_exponent,
    split_lanes,
    sqrt,
    to_index,
    to_real,
    where,
)
from fastkf._lanes.memory import (
    Array,
    Floats,
    Indices,
    Memory,
    Structs,
    field_of,
    in_lanes,
    unsigned,
)
from fastkf._lanes.records import Operands, Record, Slot, Slots, Window, window_of
from fastkf._lanes.references import by_reference
from fastkf._lanes.stages import optional_stage, rare_stage, stage
from fastkf._lanes.values import (
    Index,
    Lanes,
    Mask,
    Real,
    Switch,
    Truth,
    as_lanes,
    as_mask,
    each_lane,
)

__all__ = [
    "VECTOR_BYTES",
    "Array",
    "Floats",
    "Index",
    "Indices",
    "Lanes",
    "Mask",
    "Memory",
    "Operands",
    "Real",
    "Record",
    "Slot",
    "Slots",
    "Structs",
    "Switch",
    "Truth",
    "Window",
    "absolute",
    "aligned_empty",
    "aligned_zeros",
    "any_lane",
    "arctan2",
    "as_lanes",
    "as_mask",
    "by_reference",
    "clip",
    "copysign",
    "count_lanes",
    "cpu_name",
    "dense",
    "each_lane",
    "entry_point",
    "exp",
    "field_of",
    "float_bits",
    "floor",
    "from_bits",
    "in_float32",
    "in_lanes",
    "inline",
    "inline_kernel",
    "is_finite",
    "join_lanes",
    "kernel",
    "kernel_by_type",
    "lane_count",
    "lane_numbers",
    "log",
    "maximum",
    "minimum",
    "new_records",
    "optional_stage",
    "power_of_two",
    "prefetch",
    "rare_stage",
    "raw_records",
    "scalar",
    "split_exponent",
    "split_lanes",
    "sqrt",
    "stage",
    "to_index",
    "to_real",
    "unsigned",
    "where",
    "window_of",
]
