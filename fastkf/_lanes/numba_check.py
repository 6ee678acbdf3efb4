"""This folder builds on Numba's private parts. Importing this module checks that they are there."""

import logging
import pkgutil
import re
from collections.abc import Iterator

from fastkf._errors import UnsuitableNumba

OLDEST, FIRST_UNTESTED = (0, 68), (0, 69)  # as in pyproject.toml
# By module: the names that are imported, and the methods that are called or overridden.
NEEDED = {
    "numba.core": "cgutils ir",
    "numba.core.analysis": "must_use_alloca",
    "numba.core.caching": "NullCache NullCache.load_overload NullCache.save_overload",
    "numba.core.codegen": (
        "JITCodeLibrary JITCodeLibrary._optimize_functions JITCodeLibrary._optimize_final_module "
        "JITCodeLibrary._finalize_specific JITCodeLibrary._get_module_for_linking "
        "JITCodeLibrary._ensure_finalized JITCPUCodegen._module_pass_manager"
    ),
    "numba.core.compiler": (
        "CompileResult CompileResult._rebuild CompileResult._reduce CompilerBase Flags "
        "DefaultPassBuilder DefaultPassBuilder.define_nopython_pipeline"
    ),
    "numba.core.compiler_lock": "global_compiler_lock global_compiler_lock._lock",
    "numba.core.compiler_machinery": "PassManager register_pass",
    "numba.core.environment": "lookup_environment",
    "numba.core.lowering": "Lower Lower._find_singly_assigned_variable Lower.delvar",
    "numba.core.registry": "cpu_target",
    "numba.core.runtime": "rtsys",
    "numba.core.serialize": "dumps",
    "numba.core.targetconfig": "ConfigStack",
    "numba.core.typed_passes": "NativeLowering NativeLowering.lowering_class NopythonRewrites",
    "numba.core.typing.templates": (
        "AbstractTemplate AttributeTemplate infer_getattr infer_global signature"
    ),
    "numba.misc.appdirs": "AppDirs",
    "numba.np.arrayobj": "populate_array",
    "numba.np.numpy_support": "as_dtype",
}
REQUIREMENT = "numba>={}.{},<{}.{}".format(*OLDEST, *FIRST_UNTESTED)


def _lacking() -> Iterator[str]:
    for module, names in NEEDED.items():
        for name in names.split():
            try:
                pkgutil.resolve_name(f"{module}:{name}")
            except (ImportError, AttributeError):
                yield f"{module}.{name}"


def check_numba() -> None:
    advice = f"fastkf works with {REQUIREMENT}: pip install '{REQUIREMENT}'"
    try:
        import numba
    except ImportError as error:
        raise UnsuitableNumba(f"Numba cannot be imported ({error}); {advice}") from None
    version = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    if version < OLDEST:
        raise UnsuitableNumba(f"Numba {numba.__version__} is too old; {advice}")
    for name in _lacking():
        raise UnsuitableNumba(f"Numba {numba.__version__} lacks {name}; {advice}")
    if version >= FIRST_UNTESTED:
        logging.getLogger("fastkf").warning("Numba %s is untested; %s", numba.__version__, advice)


check_numba()
