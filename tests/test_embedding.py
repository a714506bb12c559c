"""The Python calls inside other people's programs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from small import distance, rician, single

import risnet
from risnet.api import ESTIMATORS
from risnet.core.trees import leaves

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
NAMES = ["algorithm1", "unfolded", "structured", "joint", "concatenated_lr", "somp"]


def run(name):
    module = risnet.MessagePassing(30) if name == "algorithm1" else name
    return risnet.estimate(*single(rician(2, T=12).problem)[:4], estimator=module)


def test_inside_a_hydra_program_and_from_threads():
    path = list(sys.path)
    with hydra.initialize(version_base="1.3"), ThreadPoolExecutor(4) as pool:
        instance = GlobalHydra.instance().hydra
        together = list(pool.map(run, NAMES))
        assert GlobalHydra.instance().hydra is instance and sys.path == path
    assert all(distance(x.means, run(name).means) < 1e-5 for name, x in zip(NAMES, together, strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_results_convert_to_numpy_and_ignore_autocast(name):
    plain = run(name)
    with torch.autocast("cpu"):
        assert distance(run(name).means, plain.means) == 0
    assert all(x.numpy().shape == x.shape for x in leaves(plain))


def test_reduced_products_are_avoided_without_touching_the_setting(monkeypatch):
    seen, solve = [], ESTIMATORS["algorithm1"].solve
    monkeypatch.setattr(
        risnet.MessagePassing, "solve", lambda s, p, *x: seen.append(p.Y.dtype) or solve(s, p, *x)
    )
    plain = run("algorithm1")
    torch.set_float32_matmul_precision("medium")
    try:
        result = run("algorithm1")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == [torch.complex64, torch.complex128] and distance(result.means, plain.means) < 1e-3
    assert [x.dtype for x in result.H_UR] == [torch.complex64, torch.float32]
