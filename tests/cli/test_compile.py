import subprocess
import sys

import numba
import pytest
from tracks import DATA

from fastkf._cli import main
from fastkf._lanes.cache import writable_folder

# Other widths would double the time, and an empty cache would compile what other tests have. The
# cache's own tests cover both, on a small kernel. So this watches which machine code is asked for.
JOBS = """
import sys, awkward as ak, numpy as np, uproot, fastkf
from fastkf._cli import main
from fastkf._lanes import cache, processes

processes._X86.clear()
detector, sample, output = sys.argv[1:]
assert main(["compile", "--detector", detector]) == 0
compiled = set(cache.stored_signatures())

fitter = fastkf.Fitter(detector)
assert fastkf.fit_files(sample, output, fitter).statuses["OK"]
hits = uproot.open(sample)["events"].arrays(["hit_x", "hit_y", "hit_z"])
errors = ak.values_astype(hits.hit_x * 0 + 1e-4, np.float64)  # too fine for float32
fitter.fit({name: hits[name] for name in hits.fields} | {"hit_ex": errors, "hit_ey": errors})
for dtype in (np.int16, np.int64) if fitter.detector.planes[0].pitch else ():
    numbers, views = np.array([[3, 3, 4, 4], [0, 1, 0, 1]], dtype)
    fitter.fit({"hit_strip": numbers, "hit_layer": numbers, "hit_view": views}, [0, 4])
    fitter.fit({"hit_column": numbers, "hit_row": numbers, "hit_layer": numbers}, [0, 4])
try:
    fastkf.align(sample, None, fitter, fix=[0, 1], max_iterations=2, progress=print)
except fastkf.InputError as error:
    print(error)
print("new:", sorted(name for _, name, _ in set(cache.stored_signatures()) - compiled))
"""


def test_after_compile_no_fit_or_alignment_needs_more_machine_code(tmp_path):
    arguments = "ical", DATA / "mixed.root", tmp_path / "fits.root"
    done = subprocess.run([sys.executable, "-c", JOBS, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"The machine code is in {writable_folder()}" in done.stdout
    assert done.stdout.count("Iteration(") == 2
    assert done.stdout.endswith("new: []\n")


def test_a_folder_that_cannot_be_filled_is_an_error(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    assert main(["compile"]) == 1
    assert "point NUMBA_CACHE_DIR at a writable folder" in capsys.readouterr().err


@pytest.mark.parametrize("options", [["--range", "--truncated"], ["--detector", "icall"]])
def test_options_are_checked_as_the_fit_checks_them(options, capsys):
    assert main(["compile", *options]) == 1
    message = capsys.readouterr().err
    assert main(["fit", "hits.root", "-o", "fits.root", *options]) == 1
    assert capsys.readouterr().err == message
