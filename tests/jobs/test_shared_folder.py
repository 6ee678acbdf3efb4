"""Two jobs on one output folder never destroy each other's work."""

import errno
import os
import time
from pathlib import Path

import pytest
from hit_files import sample, write_ttree

import fastkf
from fastkf._io.storage import atomic


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day, tracks in ("day1", 30), ("day2", 5):
        os.mkdir(day)
        write_ttree(f"{day}/a.root", sample(tracks), step=10)
    write_ttree("day1/b.root", sample(7))


def midway(action):
    """A progress callback that acts once, while the first file is half written."""
    done = []
    return lambda *_: done or done.append(action())


@pytest.mark.parametrize("options", [{"resume": True}, {"overwrite": True}, {}])
def test_the_same_job_twice_at_once_gives_each_output_once(options):
    def job(**more):
        return fastkf.fit_files("day1", "out", chunk_mb=0.02, **options, **more)

    first = job(progress=midway(job))
    assert [file.skipped for file in first.files] == [False, True]
    assert sorted(os.listdir("out")) == ["a.root", "b.root"]
    assert fastkf.read_tracks("out/a.root").size == 30


@pytest.mark.parametrize("existing", [False, True])
def test_overwrite_spares_what_another_job_has_just_written(existing):
    if existing:
        fastkf.fit_files("day1/b.root", "out/a.root")
    other = midway(lambda: fastkf.fit_files("day2", "out", overwrite=True))
    with pytest.raises(fastkf.InputError, match="another job wrote it"):
        fastkf.fit_files("day1/a.root", "out/", overwrite=True, chunk_mb=0.02, progress=other)
    assert (os.listdir("out"), fastkf.read_tracks("out/a.root").size) == (["a.root"], 5)


@pytest.mark.parametrize("is_folder", [False, True])
def test_only_what_a_dead_job_left_is_removed(is_folder):
    output = Path("a.root")
    with atomic.workplace(output, is_folder) as live:
        machine = live.name.split(".")[-2][:8]
        dead, far, old = (
            Path(f".a.root.{tag}{'0' * 12}.partial") for tag in (machine, "f" * 8, "")
        )
        for path in dead, far, old:
            path.touch()
        long_ago = time.time() - atomic.STALE_SECONDS - 1
        for path in old, live, *live.glob("*"):
            os.utime(path, (long_ago, long_ago))
        atomic.remove_partials([output])
        assert set(Path().glob(".*")) == {live, far}


def test_without_locks_nothing_recent_is_removed(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with atomic.atomic_output("a.root") as partial:
        atomic.remove_partials([Path("a.root")])
        assert partial.exists()


@pytest.mark.parametrize(("call", "code"), [("link", errno.EEXIST), ("replace", errno.ENOENT)])
def test_an_error_for_a_call_that_nfs_carried_out_is_no_failure(monkeypatch, call, code):
    def repeated(source, target, real=getattr(os, call)):  # noqa: B008
        real(source, target)
        raise OSError(code, os.strerror(code))

    if call == "replace":
        Path("a.root").write_text("old")
    monkeypatch.setattr(os, call, repeated)
    with atomic.atomic_output("a.root", overwrite=True) as partial:
        partial.write_text("new")
    assert (Path("a.root").read_text(), list(Path().glob(".*"))) == ("new", [])
