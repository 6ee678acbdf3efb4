"""Inputs on a web server; and, in a network namespace of their own, on an XRootD server."""

import gzip
import html
import logging
import os
import shutil
import ssl
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from hit_files import (
    as_rows,
    assert_same,
    csv_text,
    sample,
    write_csv,
    write_parquet,
    write_rntuple,
    write_ttree,
)
from servers import WebServer, XRootDServer
from tracks import DATA

import fastkf
from fastkf._cli import main
from fastkf._io.storage import connection
from fastkf._io.storage.urls import redact

IN_NAMESPACE = bool(os.environ.get("FASTKF_TEST_XROOTD"))
web_only = pytest.mark.skipif(IN_NAMESPACE, reason="a test of HTTP")
HITS = sample(120)
PRESETS = Path(fastkf.__file__).parent / "_presets"


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(connection, "RETRY_PAUSES", (0.01, 0.01, 0.01))
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)  # XRootD reads as another user
        folder = Path(top, "data")
        (folder / "day 2").mkdir(parents=True)
        write_ttree(folder / "a.root", HITS, step=10)
        write_ttree(folder / "day 2" / "b.root.1", sample(7), tree="events")
        started = (XRootDServer if IN_NAMESPACE else WebServer)(folder)
        yield started
        started.stop()


@pytest.mark.skipif(IN_NAMESPACE or not shutil.which("xrootd"), reason="needs the xrootd server")
def test_all_this_holds_for_xrootd():
    pytest.importorskip("XRootD")
    if sys.platform != "linux" or not shutil.which("ip"):
        pytest.skip("needs Linux's network namespaces, and ip")
    unshare = ["unshare", "-n", *(["--map-current-user", "--keep-caps"] if os.geteuid() else [])]
    if subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("may not make a network namespace")
    inner = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh", sys.executable, "-m", "pytest"]
    run = subprocess.run(
        [*unshare, *inner, "-q", "-p", "no:cacheprovider", __file__],
        env=os.environ | {"FASTKF_TEST_XROOTD": "1"},
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert run.returncode == 0, run.stdout


def assert_as_from_disk(server, name, **options):
    here = fastkf.fit_files(server.folder / name, "disk.root", overwrite=True, **options)
    there = fastkf.fit_files(f"{server.url}/{name}", "server.root", overwrite=True, **options)
    assert there.tracks == here.tracks > 0
    assert_same(Path("server.root"), Path("disk.root"))


@pytest.mark.parametrize("ranges", [True, pytest.param(False, marks=web_only)])
def test_every_format_gives_the_bits_that_it_gives_from_disk(server, ranges):
    server.ranges = ranges
    write_rntuple(server.folder / "n.root", HITS, step=50)
    write_parquet(server.folder / "p.parquet", HITS, step=50)
    write_csv(server.folder / "c.csv", as_rows(HITS))
    (server.folder / "z.csv.gz").write_bytes(gzip.compress(csv_text(as_rows(HITS)).encode()))
    for name in "a.root", "a.root:events", "n.root", "p.parquet", "c.csv", "z.csv.gz":
        assert_as_from_disk(server, name, chunk_mb=0.1, copy="*")


def test_a_friend_is_found_beside_its_tree(server):
    for name in "trees.root", "friend.root":
        shutil.copy(DATA / "from_root" / name, server.folder)
    (there,) = fastkf.read_hits(f"{server.url}/trees.root:with_friends")
    (here,) = fastkf.read_hits(server.folder / "trees.root", tree="with_friends")
    assert there.tolist() == here.tolist()


def test_a_field_map_comes_from_a_server(server):
    shutil.copy(PRESETS / "ical_field.npz", server.folder)
    url = f"{server.url}/ical_field.npz"
    expected = fastkf.read_field_map(PRESETS / "ical_field.npz").values
    np.testing.assert_array_equal(fastkf.read_field_map(url).values, expected)
    Path("d.toml").write_text((PRESETS / "ical.toml").read_text().replace("ical_field.npz", url))
    assert (
        fastkf.Fitter("d.toml").settings()["field_hash"] == fastkf.Fitter().settings()["field_hash"]
    )


@pytest.mark.parametrize(
    ("pattern", "outputs", "left_out"),
    [
        ("", ["a.root", "b.root.root"], ["notes.md"]),
        ("*.root", ["a.root"], []),
        ("**/*.root*", ["a.root", "b.root.root"], []),
        ("day*/b.*", ["b.root.root"], []),
    ],
)
def test_folders_and_patterns_are_listed(server, pattern, outputs, left_out):
    (server.folder / "notes.md").touch()
    summary = fastkf.fit_files(f"{server.url}/{pattern}", "out/")
    assert sorted(os.listdir("out")) == outputs
    assert [name.rpartition("/")[2] for name in summary.left_out] == left_out


def test_resume_keeps_what_is_done_and_notices_a_change(server):
    Path("inputs.txt").write_text(f"{server.url}/a.root\n{server.url}/missing.root\n")
    first = fastkf.fit_files("inputs.txt", "out", resume=True, check=False)
    assert [bool(file.error) for file in first.files] == [False, True]
    assert "tries" not in first.files[1].error
    write_ttree(server.folder / "missing.root", sample(5))
    second = fastkf.fit_files("inputs.txt", "out", resume=True)
    assert ([file.skipped for file in second.files], second.tracks) == ([True, False], 5)
    write_ttree(server.folder / "a.root", sample(6))
    with pytest.raises(fastkf.InputError, match="has changed"):
        fastkf.fit_files("inputs.txt", "out", resume=True)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_server_that_stops_midway_gives_an_error_and_no_output(server, threads):
    seen = []

    def stop(done, tracks):
        if tracks and not seen:
            seen.append(done)
            server.stop()

    fitter = fastkf.Fitter(threads=threads)
    with pytest.raises(fastkf.InputError, match=r"could not read .*a\.root in 4 tries"):
        fastkf.fit_files(f"{server.url}/a.root", "out/", fitter, chunk_mb=0.02, progress=stop)
    assert 0 < seen[0] < 0.5
    assert os.listdir("out") == []


@pytest.mark.skipif(not IN_NAMESPACE, reason="a test of XRootD")
def test_a_server_that_restarts_midway_costs_nothing(server):
    restarts = []

    def restart(done, tracks):
        if tracks and not restarts:
            restarts.append((server.stop(), server.start()))

    fitter = fastkf.Fitter(threads=1)
    fastkf.fit_files(f"{server.url}/a.root", "again.root", fitter, chunk_mb=0.02, progress=restart)
    fastkf.fit_files(server.folder / "a.root", "disk.root")
    assert_same(Path("again.root"), Path("disk.root"))


@web_only
@pytest.mark.parametrize("ranges", [True, False])
def test_a_dropped_connection_is_retried(server, ranges):
    server.ranges, server.drops = ranges, lambda request: request % 3 == 2 and request < 9
    assert_as_from_disk(server, "a.root", chunk_mb=0.05)
    assert server.requests > 2


@pytest.mark.parametrize("told_by", ["content", "date", pytest.param("ETag", marks=web_only)])
def test_a_file_that_is_replaced_midway_gives_an_error_and_no_output(server, told_by):
    path = write_csv(server.folder / "c.csv", as_rows(sample(500)))
    old = path.read_bytes()
    assert len(old) > 4 << 16
    at = old.index(b"1", len(old) - 100 if told_by == "content" else len(old) // 2)
    server.headers = lambda path: {
        "ETag": {"ETag": str(zlib.crc32(path.read_bytes()))},
        "date": {"Last-Modified": str(path.stat().st_mtime)},
    }.get(told_by, {})

    def replace(done, tracks):
        path.write_bytes(old[:at] + b"2" + old[at + 1 :])
        os.utime(path, (0, 1000))

    with pytest.raises(fastkf.InputError, match=r"^\S+c\.csv changed while it was being read"):
        fastkf.fit_files(f"{server.url}/c.csv", "out/", progress=replace)
    assert os.listdir("out") == []


@web_only
@pytest.mark.parametrize("ranges", [True, False])
def test_capped_ranges_and_a_wrong_answer_to_head_cost_nothing(server, ranges):
    server.ranges, server.longest_range, server.head = ranges, 5000, "length 0"
    assert_as_from_disk(server, "a.root")


@web_only
@pytest.mark.parametrize("cut", [2, 3])
@pytest.mark.parametrize("head", ["true", "length 0"])
def test_a_download_without_a_length_is_checked_another_way(server, head, cut):
    write_csv(server.folder / "c.csv", as_rows(HITS))
    server.ranges, server.states_length, server.head = False, False, head
    server.drops = lambda request: request == cut
    (result,) = fastkf.fit_files(f"{server.url}/c.csv", "out/").files
    assert result.statuses.total() == 120
    assert any("end is unchecked" in text for text in result.warnings) == (head != "true")


@web_only
def test_an_index_page_loses_no_file(server):
    names = ["http_1.csv", "mu+&mu-.csv", "day1's.csv", "run:7.csv", "é 1.csv", "bare.csv", "q.csv"]
    for name in names:
        write_csv(server.folder / "day 2" / name, as_rows(sample(1)))
    links = [f'<A HREF="{html.escape(name, False)}">' for name in names[:5]]
    links += ["<a class=x href=bare.csv>", f"<a href='{server.url}/day%202/q.csv?download'>"]
    links += ['<a href="?C=N">', '<a href="../">', '<a href="mailto:a">', '<a href="../a.root">']
    (server.folder / "day 2" / "index.html").write_text("".join(links), "utf-8")
    summary = fastkf.fit_files(f"{server.url}/day%202/", "out/")
    assert sorted(file.output.stem + ".csv" for file in summary.files) == sorted(names)
    assert list(summary.left_out) == [f"{server.url}/a.root"]


@web_only
def test_baskets_are_fetched_together(server):
    write_ttree(server.folder / "small_baskets.root", HITS, step=1)
    assert_as_from_disk(server, "small_baskets.root")
    assert server.requests < 30  # for 480 baskets


def test_a_cluster_reads_from_a_server(server):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            host="127.0.0.1",
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert_as_from_disk(server, "a.root", client=client, chunk_mb=0.02)


@pytest.mark.parametrize("fault", ["none", "missing", "stopped", "damaged", "refused"])
def test_credentials_reach_the_server_and_nothing_else(server, fault, caplog, capsys):
    caplog.set_level(logging.DEBUG)
    server.login, server.token = "me:SECRET/1", "authz=SECRET%2B2"
    login = "SECRET1" if IN_NAMESPACE else "me:SECRET%2F1" + "x" * (fault == "refused")
    url = server.url.replace("://", f"://{login}@") + f"/a.root?{server.token}"
    {
        "missing": (server.folder / "a.root").unlink,
        "stopped": server.stop,
        "damaged": lambda: os.truncate(server.folder / "a.root", 5000),
        "refused": lambda: (server.folder / "a.root").chmod(0),
    }.get(fault, int)()
    summary = fastkf.fit_files(url, "out/", check=False, format="parquet")
    assert bool(summary.failed) == (fault != "none")
    assert main(["fit", url, "-o", "out/", "--resume"]) == (fault != "none")
    assert main(["fit", url, "-o", url]) == main(["fit", url, "-o", "x/", "--detector", url]) == 1
    written = b"".join(path.read_bytes() + path.name.encode() for path in Path("out").glob("*"))
    said = repr(summary) + caplog.text + "".join(capsys.readouterr())
    assert f"{server.url}/a.root" in said
    assert "SECRET" not in said
    assert b"SECRET" not in written


@web_only
def test_https_needs_a_certificate_that_is_trusted(server):
    authority, tls = pytest.importorskip("trustme").CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path("ca.pem")
    secure = WebServer(server.folder, tls)
    try:
        with pytest.raises(fastkf.InputError, match="CERTIFICATE_VERIFY_FAILED"):
            fastkf.fit_files(f"{secure.url}/a.root", "secure.root")
        command = [
            sys.executable,
            "-m",
            "fastkf",
            "fit",
            f"{secure.url}/a.root",
            "-o",
            "secure.root",
        ]
        subprocess.run(command, env=os.environ | {"SSL_CERT_FILE": "ca.pem"}, check=True)
    finally:
        secure.stop()
    fastkf.fit_files(server.folder / "a.root", "disk.root")
    assert_same(Path("secure.root"), Path("disk.root"))


@web_only
@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("s3://key:SECRET@bucket/a.root", "not s3://"),
        ("https://me:SECRET/x@127.0.0.1/a.root", "no valid host"),
        ("root:///a.root", "no valid host"),
    ],
)
def test_a_url_that_cannot_be_read_is_refused_unquoted(tmp_path, url, message):
    with pytest.raises(fastkf.InputError, match=message) as refusal:
        fastkf.fit_files(url, tmp_path)
    assert "SECRET" not in str(refusal.value)


@web_only
def test_a_missing_extra_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    monkeypatch.delitem(sys.modules, "fastkf._io.storage.web", raising=False)
    with pytest.raises(fastkf.InputError, match=r"fastkf\[http\]"):
        fastkf.fit_files(f"{server.url}/a.root", "out/")


def test_redaction_keeps_the_rest_of_a_message():
    message = "no 'https://a:b@c@host/x.root?sig=1&t=2', or is it root://host//run?.root?"
    assert redact(message) == "no 'https://host/x.root', or is it root://host//run?.root?"
