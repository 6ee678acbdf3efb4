"""The cache of machine code, as separate processes meet it."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastkf
from fastkf._lanes import VECTOR_BYTES, source_stamp

# The field look-up is cached as the fit is, and compiles in a fraction of the time.
SAMPLE_FIELD = "import fastkf; print(fastkf.UniformField(0, 1.5, 0).at(0, 0)[0][1])"
LOGGED = f"import logging; logging.basicConfig(level=logging.INFO); {SAMPLE_FIELD}"
NARROW = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
WIDE_X86 = pytest.mark.skipif(
    platform.machine() != "x86_64" or VECTOR_BYTES == 16, reason="needs an x86 CPU with AVX"
)


def python(code, cwd=None, **environment):
    environment = {k: v for k, v in (os.environ | environment).items() if v is not None}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=cwd, env=environment, **options)


def output(process):
    text = process.communicate(timeout=300)[0]
    assert process.returncode == 0, text
    return text.strip()


@pytest.fixture
def installed(tmp_path):
    """A folder that holds a copy of the package, with no cache."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(fastkf.__file__).parent, tmp_path / "fastkf", ignore=ignore)
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_eight_processes_fill_a_cold_cache_with_two_signatures(tmp_path):
    codes = [SAMPLE_FIELD, SAMPLE_FIELD.replace("1.5, 0", "1.5, 1")] * 4
    for batch in codes, codes[:2]:
        processes = [python(code, NUMBA_CACHE_DIR=str(tmp_path)) for code in batch]
        assert {output(process) for process in processes} == {"1.5"}
    assert [path.suffix for path in tmp_path.rglob("*.*") if path.is_file()] == [".nbc"] * 2


def test_editing_a_function_that_a_cached_kernel_calls_leaves_no_stale_code(installed):
    assert output(python(SAMPLE_FIELD, installed, NUMBA_CACHE_DIR=None)) == "1.5"
    callee = installed / "fastkf" / "_maths" / "matrix.py"
    callee.write_text(callee.read_text().replace("a + factor * b", "a + 2 * factor * b"))
    assert output(python(SAMPLE_FIELD, installed, NUMBA_CACHE_DIR=None)) == "3.0"


def test_code_in_a_folder_that_is_not_searched_does_not_count_as_stored(installed):
    assert output(python(SAMPLE_FIELD, installed, NUMBA_CACHE_DIR=None)) == "1.5"
    ask = (
        f"{SAMPLE_FIELD}; import numba; from fastkf._lanes import cache;"
        "call = cache.stored_signatures()[0]; print(cache.is_stored(call));"
        f"numba.config.CACHE_DIR = {str(installed / 'empty')!r}; print(cache.is_stored(call))"
    )
    assert output(python(ask, installed, NUMBA_CACHE_DIR=None)).split() == ["1.5", "True", "False"]


def test_it_runs_where_no_cache_can_be_written(installed):
    # A file in place of each folder stops even the superuser.
    for package in installed.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    message, result = output(python(LOGGED, installed, **nowhere)).splitlines()
    assert ("cannot be cached" in message, result) == (True, "1.5")
    assert not list(installed.rglob("*.nbc"))


def test_two_versions_share_a_folder_and_an_unrelated_edit_costs_nothing(installed):
    cache = {"NUMBA_CACHE_DIR": str(installed / "cache")}
    assert "compiling" in output(python(LOGGED, **cache))
    with (installed / "fastkf" / "_simulate" / "transport" / "stepping.py").open("a") as unrelated:
        unrelated.write("# edited\n")
    assert output(python(LOGGED, installed, **cache)) == "1.5"
    with (installed / "fastkf" / "_maths" / "matrix.py").open("a") as callee:
        callee.write("# edited\n")
    assert "compiling" in output(python(LOGGED, installed, **cache))
    assert output(python(LOGGED, **cache)) == "1.5"


def test_code_that_is_edited_while_python_runs_is_not_cached(installed):
    edit = "open('fastkf/_maths/matrix.py', 'a').write('# edited')"
    code = f"import fastkf._maths.matrix; {edit}; {SAMPLE_FIELD}"
    assert output(python(code, installed, NUMBA_CACHE_DIR=None)) == "1.5"
    assert not list(installed.rglob("*.nbc"))


def test_a_damaged_file_is_compiled_again(tmp_path):
    output(python(SAMPLE_FIELD, NUMBA_CACHE_DIR=str(tmp_path)))
    ((path, whole),) = contents(tmp_path).items()
    path.write_bytes(whole[:1000] + bytes(100) + whole[1100:])
    message, result = output(python(LOGGED, NUMBA_CACHE_DIR=str(tmp_path))).splitlines()
    assert ("compiling" in message, result) == (True, "1.5")


@WIDE_X86
def test_a_narrow_cpu_can_fill_the_cache_for_this_one(tmp_path):
    fill = f"{SAMPLE_FIELD}; import fastkf._lanes.processes as o; o.compile_for_other_cpus()"
    output(python(fill, NUMBA_CACHE_DIR=str(tmp_path), **NARROW))
    assert len(contents(tmp_path)) == 3
    assert output(python(LOGGED, NUMBA_CACHE_DIR=str(tmp_path))) == "1.5"


@WIDE_X86
def test_a_folder_that_cannot_be_written_serves_like_cpus_and_no_others(tmp_path):
    shared = tmp_path / "shared"
    output(python(SAMPLE_FIELD, NUMBA_CACHE_DIR=str(shared)))
    before = contents(shared)
    # Permissions would not stop the superuser.
    read_only = f"import fastkf._lanes.cache as c; c._is_writable = lambda _: False; {LOGGED}"
    same, like, other = (
        output(python(read_only, NUMBA_CACHE_DIR=str(shared), **cpu))
        for cpu in ({}, {"NUMBA_CPU_NAME": "x86-64"}, NARROW)
    )
    assert (same, like) == ("1.5", "1.5")
    assert ("compiling" in other, other[-3:]) == (True, "1.5")
    assert contents(shared) == before


@pytest.mark.parametrize(
    "statement",
    [
        "import fastkf._maths.matrix",
        "import os, fastkf._maths.matrix as m",
        "    from fastkf._maths.matrix import dot",
        "from fastkf._maths import (\n    filter,  # (why)\n    matrix,\n)",
        "from fastkf._maths import filter, \\\n    matrix",
        "from .. import matrix",
        "from ..matrix import dot",
    ],
)
def test_every_form_of_import_is_followed(statement):
    importer = source_stamp.PACKAGE / "_maths" / "deeper" / "module.py"
    assert "fastkf._maths.matrix" in source_stamp._imported_names(importer, statement)
