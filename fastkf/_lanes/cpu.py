"""The vector width of the CPU that Numba compiles for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numba.core.registry import cpu_target
from numpy.typing import DTypeLike

_TRIPLE, _NAME, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_WIDE_REGISTERS = {"+avx512f": 64, "+avx": 32}

# Every other 64-bit CPU (SSE2, NEON, VSX) has 16-byte registers.
VECTOR_BYTES: int = max(_WIDE_REGISTERS.get(feature, 16) for feature in _FEATURES.split(","))

# Machine code serves one model of CPU. The IR that it is made from serves a whole family, so a
# kernel may depend on nothing of the CPU but what is listed here.
CPU_FAMILY = (_TRIPLE, VECTOR_BYTES)
CPU_MODEL = (_NAME, _FEATURES)

_GIVEN_CORES: ContextVar[int | None] = ContextVar("given_cores", default=None)


def cpu_name() -> str:
    """LLVM's name for the CPU."""
    return str(_NAME)


def lane_count(dtype: DTypeLike) -> int:
    """How many numbers of this type fill a vector register."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


@contextmanager
def given_cores(count: int | None) -> Iterator[None]:
    """Within it, this thread takes no more cores than that, not even to compile."""
    token = _GIVEN_CORES.set(count)
    try:
        yield
    finally:
        _GIVEN_CORES.reset(token)


def usable_cores() -> int:
    """Those that this process may use, at most NUMBA_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    cpus = len(affinity(0)) if affinity else os.cpu_count() or 1
    cpus = min(cpus, _GIVEN_CORES.get() or cpus)
    limit = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return min(cpus, int(limit)) if limit.isdigit() and int(limit) > 0 else cpus
