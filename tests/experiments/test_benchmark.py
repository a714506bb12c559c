import risnet


def test_the_benchmark_reports_every_part(command, monkeypatch, tmp_path):
    from risnet.experiments.benchmark import memory, sizes

    monkeypatch.setitem(sizes.SIZES, "fig5", sizes.Size(risnet.PriorScenario(), 2, 2, (1, 2)))
    monkeypatch.setattr(memory, "cases", lambda *_: [memory.Case("fig8", "training", 2, 2)])
    text = command("bench", "sizes=[fig5]", "compile=false", "repeats=1", "device=cpu", "output=b.json")
    assert all(word in text for word in ("floor", "eager", "NumPy, adaptive", "damping=0.7", "peak (MB)"))
    assert '"reached": true' in (tmp_path / "b.json").read_text()
