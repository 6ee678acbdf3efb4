import tracemalloc

import awkward as ak
import pytest
import uproot

from fastkf._cli import main
from fastkf._io.results.reader import read_metadata
from fastkf._jobs import sample_file as job
from fastkf._simulate.sample import Simulation, simulate


def read(path):
    with uproot.open(path) as file:
        assert file.classname_of("events") == "TTree"
        return file["events"].arrays()


def run(path, options):
    return main(["simulate", "-o", str(path), *options.split()])


@pytest.mark.parametrize(("threads", "chunk_hits"), [(1, 10**7), (3, 10_000)])
def test_the_file_holds_the_seeds_tracks_whatever_the_threads_and_chunks(
    tmp_path, monkeypatch, threads, chunk_hits
):
    monkeypatch.setattr(job, "CHUNK_HITS", chunk_hits)
    options = "--p 1 3 --cos-theta -0.9 -0.5 --charge 0 --seed 5 --vertex-x -100 100 --vertex-z 0"
    assert run(tmp_path / "a.root", f"-n 900 {options} --noise-hits 0.1 --threads {threads}") == 0
    vertex = (-100, 100), None, 0
    expected = simulate(
        900, p=(1, 3), cos_theta=(-0.9, -0.5), charge=0, seed=5, vertex=vertex, noise_hits=0.1
    )
    assert ak.array_equal(read(tmp_path / "a.root"), expected, equal_nan=True)
    assert read_metadata(tmp_path / "a.root")["simulation"]["options"]["seed"] == 5


def test_an_empty_sample_has_the_branches(tmp_path):
    assert run(tmp_path / "a.root", "-n 0 --detector minos-like") == 0
    assert read(tmp_path / "a.root").hit_u.tolist() == []


def test_a_file_is_replaced_only_on_request(tmp_path, capsys):
    path = tmp_path / "a.root"
    path.write_text("precious")
    assert run(path, "-n 3") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert path.read_text() == "precious"
    assert run(path, "-n 3 --overwrite") == 0
    assert len(read(path)) == 3


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.root", "-n -4", "whole number"),
        ("a.root", "-n 4 --p 1 2 3", "1 or 2 numbers"),
        ("a.root", "-n 4 --detector icel", "ical"),
        ("a.csv", "-n 4", "must end in .root"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(tmp_path, capsys, name, options, cause):
    assert run(tmp_path / name, options) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_memory_does_not_grow_with_the_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "CHUNK_HITS", 150_000)
    simulation, peaks = Simulation(), []
    simulation.events(0, 1)
    for n in 3000, 30_000:
        tracemalloc.start()
        job.simulate_file(simulation, n, tmp_path / f"{n}.root", threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
