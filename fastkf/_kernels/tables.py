"""The flat arrays that describe a detector to the kernels."""

from typing import Any, NamedTuple


class FieldTable(NamedTuple):
    """A field map. An inverse spacing of 0 marks an axis that the field does not depend on."""

    values: Any  # float32 (nx, ny, 2) for Bx and By alone, else (nx, ny, nz, 4) with padding
    origin: tuple[Any, ...]
    inverse_spacing: tuple[Any, ...]
