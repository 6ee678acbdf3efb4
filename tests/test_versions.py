"""The declared versions of the dependencies, and what another Numba gives."""

import ast
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.lowering import Lower
from oldest import requirements

import fastkf
from fastkf._errors import UnsuitableNumba
from fastkf._lanes import numba_check

PUBLIC = ("numba", "numba.extending")


def test_the_check_names_the_declared_versions():
    assert numba_check.REQUIREMENT in requirements()


def test_the_check_covers_every_private_name_that_is_imported():
    imported = {
        (node.module, alias.name)
        for path in Path(fastkf.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("numba")
        for alias in node.names
    }
    listed = {(module, n) for module, names in numba_check.NEEDED.items() for n in names.split()}
    assert {pair for pair in imported if pair[0] not in PUBLIC} <= listed


def test_a_method_that_is_gone_is_named_with_the_versions_that_work(monkeypatch):
    monkeypatch.delattr(Lower, "_find_singly_assigned_variable")
    with pytest.raises(UnsuitableNumba, match=r"lacks .*_find_singly.*numba>=0\.\d+,<0\.\d+"):
        numba_check.check_numba()


def test_an_older_numba_is_refused_and_a_newer_one_is_warned_of(monkeypatch, caplog):
    monkeypatch.setattr(numba, "__version__", "1.0.0rc1")
    numba_check.check_numba()
    assert "1.0.0rc1 is untested" in caplog.text
    monkeypatch.setattr(numba, "__version__", "0.60.0")
    with pytest.raises(UnsuitableNumba, match="too old"):
        numba_check.check_numba()


def test_the_command_gives_one_line_for_an_unsuitable_numba():
    program = (
        "import sys, numba.core.analysis as module; del module.must_use_alloca;"
        "from fastkf._cli import main; sys.exit(main(['show', 'ical']))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 1
    (line,) = run.stderr.splitlines()
    assert "must_use_alloca" in line
    assert numba_check.REQUIREMENT in line
