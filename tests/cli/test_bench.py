import json

import pytest

from fastkf import simulate
from fastkf._cli import main
from fastkf._report import throughput


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(throughput, "SIMULATED", 50)
    monkeypatch.setattr(throughput, "TRACKS_PER_THREAD", 100)


def test_the_rates_are_the_work_of_the_timed_call_over_its_best_time(capsys, monkeypatch):
    fitted = []

    def three_rounds(call, number, repeat):
        fitted.append(call())
        return [0.5, 0.25, 2.0]

    monkeypatch.setattr(throughput.timeit, "repeat", three_rounds)
    monkeypatch.setattr(throughput, "COMPILE_SECONDS", 0.0)
    assert main(["bench", "--json", "--threads", "2"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [(row["precision"], row["threads"]) for row in result["fits"]] == [
        ("double", 1),
        ("double", 2),
    ]
    assert "compiled the kernels" in result["notes"][0]
    hits = 4 * int(simulate(50, seed=1)["nhit"].to_numpy().sum())
    for row, tracks in zip(result["fits"], fitted, strict=True):
        assert (tracks["status"] == 0).sum() == result["tracks"] == 200
        assert row["tracks_per_second"] == 800
        assert row["hits_per_second"] == hits / 0.25
        assert row["ns_per_hit"] == pytest.approx(0.25e9 / hits)


def test_the_table_has_a_row_for_each_precision(capsys, monkeypatch):
    monkeypatch.setattr(throughput, "COMPILE_SECONDS", float("inf"))
    assert main(["bench", "--threads", "1"]) == 0
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [row.split()[:2] for row in rows] == [["double", "1"], ["single", "1"]]
