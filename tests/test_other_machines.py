"""Other CPUs and systems. Each CPU compiles the fit anew, so those run by `make test-cpus`."""

import os
import platform
import re
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
from hit_files import sample, write_ttree
from tracks import DATA

import fastkf
from fastkf._cli import main

slow = pytest.mark.skipif(
    not os.environ.get("FASTKF_TEST_CPUS") or platform.machine() != "x86_64",
    reason="run by make test-cpus, on x86-64",
)
SCRIPT = """
import pathlib, sys, fastkf
from numba.core.registry import cpu_target
from fastkf._lanes import cache
fastkf.fit_files(sys.argv[1], "fits.root", fastkf.Fitter(smooth=True))
for number, call in enumerate(cache.stored_signatures()):
    module = cache.compile_call(call).library._get_module_for_linking()
    pathlib.Path(f"{number}.ll").write_text(str(module))
    assembly = cpu_target.target_context.codegen()._tm.emit_assembly(module.clone())
    pathlib.Path(f"{number}.s").write_text(assembly)
"""


def fit_as(cpu, features, folder):
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT, DATA / "mixed.root"]
    subprocess.run(command, env=os.environ | target, cwd=folder, check=True)
    fastkf.fit_files(DATA / "mixed.root", folder / "here.root", fastkf.Fitter(smooth=True))
    here, there = (fastkf.read_tracks(folder / name) for name in ("here.root", "fits.root"))
    np.testing.assert_array_equal(there["status"], here["status"])
    pulls = (there["qop"] - here["qop"]) / np.sqrt(here["cov"][:, 14])
    assert np.abs(pulls[here["status"] == 0]).max() < 1e-3
    return "".join(path.read_text() for path in folder.glob("*.s"))


@slow
def test_the_fit_is_the_same_without_avx512(tmp_path):
    assembly = fit_as("haswell", "+avx,+avx2,+fma", tmp_path)
    assert ("%ymm" in assembly, "%zmm" in assembly) == (True, False)


@slow
def test_the_fit_is_the_same_without_avx_and_compiles_for_aarch64(tmp_path):
    assembly = fit_as("nehalem", "", tmp_path)
    assert ("%xmm" in assembly, "%ymm" in assembly) == (True, False)
    # The IR for 16-byte registers is also that for NEON, apart from the name of its target.
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    # LLVM's x86 back end has already rewritten the atomic step in Numba's reference counting.
    stages = [
        re.sub(r"@llvm\.x86\.atomic[\w.]*", "@count_down", path.read_text()).replace(" immarg", "")
        for path in tmp_path.glob("*.ll")
    ]
    assert "llvm.x86" not in "".join(stages)
    for triple in "aarch64-unknown-linux-gnu", "arm64-apple-darwin":
        machine, assembly = llvm.Target.from_triple(triple).create_target_machine(), ""
        for module in map(llvm.parse_assembly, stages):
            module.triple, module.data_layout = triple, str(machine.target_data)
            assembly += machine.emit_assembly(module)
        assert "fmla" in assembly


def test_a_job_needs_no_call_that_only_linux_has(tmp_path, monkeypatch):
    for name in (
        "sched_getaffinity",
        "fdatasync",
        "posix_fadvise",
        "posix_fallocate",
        "memfd_create",
    ):
        monkeypatch.delattr(os, name, raising=False)
    for module in "fcntl", "resource":
        monkeypatch.setitem(sys.modules, module, None)
    source = write_ttree(tmp_path / "hits.root", sample(5))
    assert main(["fit", str(source), "-o", f"{tmp_path}/fits/", "--resume"]) == 0
    assert fastkf.read_tracks(tmp_path / "fits" / "hits.root").size == 5
