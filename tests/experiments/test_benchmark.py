import json

import pytest

import risnet
from risnet.experiments.benchmark import counts, joint


def test_the_benchmark_reports_every_part(command, monkeypatch, tmp_path):
    from risnet.experiments.benchmark import memory, sizes

    monkeypatch.setitem(sizes.SIZES, "fig5", sizes.Size(risnet.PriorScenario(), 2, 2, (1, 2)))
    monkeypatch.setattr(memory, "cases", lambda *_: [memory.Case("fig8", "training", 2, 2)])
    monkeypatch.setattr(counts, "CASES", {"parafac": counts.CASES["parafac"]})
    text = command("bench", "sizes=[fig5]", "compile=false", "repeats=1", "device=cpu", "output=b.json")
    assert all(word in text for word in ("floor", "eager", "NumPy, adaptive", "damping=0.7", "peak (MB)"))
    assert json.loads((tmp_path / "b.json").read_text())["counts"]["parafac"]["factorisations"] == {"lu": 2}
    assert '"reached": true' in (tmp_path / "b.json").read_text()


@pytest.mark.slow
def test_the_benchmark_of_joint_reports_its_scaling_and_its_products(command, monkeypatch, tmp_path):
    monkeypatch.setattr(joint, "USUAL", [((8, 8), 256, 8, True)])
    monkeypatch.setattr("risnet.cli.bench.SCALING", [((8, 8), 64), ((9, 8), 64, 2)])
    monkeypatch.setattr(joint, "BATCH", ((4, 4), 32))
    monkeypatch.setattr(joint, "DRAWS_A_THREAD", 1)
    text = command(
        "bench",
        "sizes=[joint]",
        "parts=[iteration,accuracy]",
        "counts=false",
        "repeats=1",
        "threads=2",
        "output=b.json",
    )
    report = json.loads((tmp_path / "b.json").read_text())["joint"]
    assert "times its products" in text and [row["layers"] for row in report["iteration"]] == [10, 10]
    assert report["accuracy"][0]["error_db"] < -15 and report["accuracy"][0]["floor"] > 0
    assert "8x8, in rounds" in text and [row["K"] for row in report["iteration"]] == [8, 2]
    assert list(report["threads"]) == ["1", "2"]
