"""A SIMD Kalman track fitter for charged particles in thick, magnetised material.

Units are mm, GeV, T and ns. The state is (x, y, tx, ty, q/p) on a plane of constant z.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fastkf._errors import InputError
from fastkf._version import __version__

if TYPE_CHECKING:
    from fastkf._api.fitter import Fitter, fit
    from fastkf._api.noise_inputs import noise_inputs
    from fastkf._api.process_noise import noise_coefficients, noise_ode_matrix, process_noise
    from fastkf._api.tracks import Tracks
    from fastkf._detector.detector import Detector
    from fastkf._detector.field.magnet import FieldMap, UniformField
    from fastkf._detector.material.material import Material
    from fastkf._detector.particle import Particle
    from fastkf._detector.stack import Plane, Slab
    from fastkf._io.detector_files.reader import load_detector
    from fastkf._io.fields.maps import read_field_map
    from fastkf._jobs.files import fit_files
    from fastkf._jobs.readers import read_hits, read_tracks
    from fastkf._jobs.run_alignment import align
    from fastkf._simulate.sample import simulate
    from fastkf._status import Flag, Status, VertexStatus

# Numba and Awkward take a second to import, so a name's module loads when it is first used.
_MODULES = {
    "_api.fitter": ("Fitter", "fit"),
    "_api.process_noise": ("noise_coefficients", "noise_ode_matrix", "process_noise"),
    "_api.noise_inputs": ("noise_inputs",),
    "_simulate.sample": ("simulate",),
    "_api.tracks": ("Tracks",),
    "_io.detector_files.reader": ("load_detector",),
    "_io.fields.maps": ("read_field_map",),
    "_jobs.run_alignment": ("align",),
    "_jobs.files": ("fit_files",),
    "_jobs.readers": ("read_hits", "read_tracks"),
    "_status": ("Flag", "Status", "VertexStatus"),
    "_detector.detector": ("Detector", "Plane", "Slab"),
    "_detector.field.magnet": ("FieldMap", "UniformField"),
    "_detector.material.material": ("Material",),
    "_detector.particle": ("Particle",),
}

__all__ = [
    "Detector",
    "FieldMap",
    "Fitter",
    "Flag",
    "InputError",
    "Material",
    "Particle",
    "Plane",
    "Slab",
    "Status",
    "Tracks",
    "UniformField",
    "VertexStatus",
    "__version__",
    "align",
    "fit",
    "fit_files",
    "load_detector",
    "noise_coefficients",
    "noise_inputs",
    "noise_ode_matrix",
    "process_noise",
    "read_field_map",
    "read_hits",
    "read_tracks",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "jit":
        return importlib.import_module("fastkf.jit")
    for module, names in _MODULES.items():
        if name in names:
            value = globals()[name] = getattr(importlib.import_module(f"fastkf.{module}"), name)
            return value
    raise AttributeError(f"module 'fastkf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
