import json

import pytest

from fastkf._cli import main
from fastkf._lanes import VECTOR_BYTES
from fastkf._report import throughput


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(throughput, "SIMULATED", 50)
    monkeypatch.setattr(throughput, "TRACKS_PER_THREAD", 100)


def test_json_names_the_cpu_and_gives_consistent_rates(capsys):
    assert main(["bench", "--json", "--threads", "2"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["vector_bits"] == 8 * VECTOR_BYTES
    assert [row["threads"] for row in result["fits"][:2]] == [1, 2]
    for row in result["fits"]:
        assert row["hits_per_second"] * row["ns_per_hit"] == pytest.approx(1e9)


def test_the_table_has_a_row_for_each_precision(capsys, monkeypatch):
    monkeypatch.setattr(throughput, "COMPILE_SECONDS", float("inf"))
    assert main(["bench", "--threads", "1"]) == 0
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [row.split()[:2] for row in rows] == [["double", "1"], ["single", "1"]]
