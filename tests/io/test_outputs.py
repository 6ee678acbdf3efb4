import os

import awkward as ak
import numpy as np
import pytest
import uproot
from hit_files import assert_same

from fastkf._errors import InputError
from fastkf._io.results.reader import FORMAT_VERSION, read_results, results_writer
from fastkf._io.storage.atomic import atomic_output

COLUMNS = {
    "event": np.arange(3),
    "stopped": np.array([True, False, True]),
    "cov": np.arange(45.0).reshape(3, 15),
    "smooth_x": ak.unflatten(np.arange(6.0), [1, 0, 5]),
    "smooth_cov": ak.unflatten(np.arange(90.0).reshape(6, 15), [1, 0, 5]),
    "energies": ak.unflatten(np.arange(4, dtype=np.float32), [2, 2, 0]),
}


def part(rows):
    return {name: column[rows] for name, column in COLUMNS.items()}


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_chunks_read_back_whole_with_their_metadata(tmp_path, kind, count):
    with results_writer(tmp_path / "out", kind, {"note": "µ"}) as write:
        for rows in (slice(0), slice(count // 3), slice(count // 3, count)):
            write(part(rows))
    columns, metadata, _ = read_results(tmp_path / "out")
    assert_same(columns, part(slice(count)))
    assert columns["cov"].shape == (count, 15)
    assert metadata == {"note": "µ"}


def test_the_root_output_is_a_ttree_with_shared_counters(tmp_path):
    with results_writer(tmp_path / "out", "root", {}) as write:
        write(COLUMNS)
    with uproot.open(tmp_path / "out") as file:
        assert file.classname_of("tracks") == "TTree"
        assert file["tracks/smooth_cov"].title == "smooth_cov[nhit_input][15]/D"
        assert file["tracks/energies"].title == "energies[n_energies]/F"


@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_a_flipped_bit_in_an_output_is_noticed(tmp_path, kind):
    values = np.repeat(np.random.default_rng(0).normal(size=20_000), 2)
    with results_writer(tmp_path / "out", kind, {}) as write:
        write({"x": values})
    data = bytearray((tmp_path / "out").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "out").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_results(tmp_path / "out")


def test_a_newer_format_is_refused(tmp_path):
    with results_writer(tmp_path / "out", "root", {"format_version": FORMAT_VERSION + 1}) as write:
        write(COLUMNS)
    with pytest.raises(InputError, match="upgrade"):
        read_results(tmp_path / "out")


@pytest.fixture(params=["links", "no links"])
def target(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    return tmp_path / "out"


def test_an_output_appears_only_when_complete(target):
    with atomic_output(target) as partial:
        partial.write_text("new")
        assert not target.exists()
    assert [path.read_text() for path in target.parent.iterdir()] == ["new"]


def test_a_name_taken_during_the_work_is_not_replaced(target):
    def race():
        with atomic_output(target) as partial:
            partial.write_text("new")
            target.write_text("theirs")

    with pytest.raises(InputError, match="exists"):
        race()
    assert [path.read_text() for path in target.parent.iterdir()] == ["theirs"]


def test_a_failed_overwrite_keeps_the_old_file(tmp_path):
    def interrupt():
        with atomic_output(tmp_path / "out", overwrite=True) as partial:
            partial.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupt()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
