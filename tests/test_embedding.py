"""The Python calls inside other people's programs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from small import distance, rician, single
from torch.utils._python_dispatch import TorchDispatchMode

import risnet
from risnet.core.trees import leaves

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
NAMES = ["algorithm1", "unfolded", "structured", "joint", "concatenated_lr", "somp"]


def run(name):
    module = risnet.MessagePassing(30) if name == "algorithm1" else name
    return risnet.estimate(*single(rician(2, T=12).problem)[:4], estimator=module)


def test_inside_a_hydra_program():
    with hydra.initialize(version_base="1.3"):
        instance = GlobalHydra.instance().hydra
        assert all(run(name).H_UR.mean.isfinite().all() for name in NAMES)
        assert GlobalHydra.instance().hydra is instance


def test_from_threads():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, NAMES))
    assert all(distance(x.means, run(name).means) < 1e-5 for name, x in zip(NAMES, together, strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_results_convert_to_numpy_and_the_path_stays(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    path, result = list(sys.path), run(name)
    assert all(x.numpy().shape == x.shape for x in leaves(result))
    assert sys.path == path


@pytest.mark.parametrize("name", NAMES)
def test_autocast_is_ignored(name):
    plain = run(name)
    with torch.autocast("cpu"):
        assert distance(run(name).means, plain.means) == 0


class Products(TorchDispatchMode):
    """Notes the types of all matrix products."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if "mm" in function.__name__:
            self.dtypes.add(arguments[0].dtype.to_real())
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize("name", ["rician_structured", "general"])
def test_trained_weights_and_their_verdict_avoid_reduced_products_too(name):
    problem = single(rician(2, T=40, phases="random").problem)
    torch.set_float32_matmul_precision("medium")
    try:
        with Products() as reduced:
            risnet.estimate(**problem._asdict(), checkpoint=name)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert reduced.dtypes == {torch.float64}


def test_reduced_products_are_avoided_without_touching_the_setting():
    with Products() as usual:
        plain = run("algorithm1")
    torch.set_float32_matmul_precision("medium")
    try:
        with Products() as reduced:
            result = run("algorithm1")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.float32 in usual.dtypes and reduced.dtypes == {torch.float64}
    assert distance(result.means, plain.means) < 1e-3
    assert [x.dtype for x in result.H_UR] == [torch.complex64, torch.float32]
