"""Problems and estimates in PyTorch's and Lightning's loaders, moves, casts and copies."""

import copy
import pickle

import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from small import ofdm, prior, rician, single
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, default_collate

import risnet
from risnet.core.trees import leaves

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")


@pytest.mark.parametrize("workers", [0, 1])
def test_a_default_loader_gives_the_scenarios_own_batches(workers):
    scenario = risnet.MixedScenario(
        M=4, K=2, T=8, bs_shape=(2, 2), ris_spacing=0.25, subcarriers=3, direct_db=0
    )
    dataset = scenario.dataset(5, seed=3, stream="train")
    first, last = DataLoader(dataset, batch_size=3, num_workers=workers)
    expected = scenario.sample(2, 3, first=3, stream="train")
    assert (
        isinstance(last, risnet.Sample) and len(first.problem.Y) == 3 and len(dataset) == len([*dataset]) == 5
    )
    assert (last.problem.bs_shape, last.problem.ris_spacing, last.problem.subcarriers) == (
        (2, 2),
        0.25,
        scenario.band,
    )
    assert all(map(torch.equal, leaves(last), leaves(expected)))
    assert torch.equal(pickle.loads(pickle.dumps(dataset))[-1].problem.Y, expected.problem.Y[1:])


def test_collating_spreads_shared_tensors_and_refuses_unlike_problems():
    problem = prior(2).problem
    assert default_collate([problem, problem]).A_B.shape[0] == 4
    with pytest.raises(risnet.InputError, match="differ in ris_spacing"):
        default_collate([rician(1), rician(1, ris_spacing=0.25)])
    with pytest.raises(risnet.InputError, match="differ in X, Y"):
        default_collate([rician(1), rician(1, T=10)])


REBUILDS = {
    "Lightning's move": lambda x: move_data_to_device(x, "cpu"),
    "pytree": lambda x: tree_map_only(torch.Tensor, torch.clone, x),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "copy": copy.deepcopy,
    "to": lambda x: x.to("cpu", torch.float32, non_blocking=True),
    "pickle, then Lightning's move": lambda x: move_data_to_device(pickle.loads(pickle.dumps(x)), "cpu"),
}


@pytest.mark.parametrize("how", REBUILDS)
def test_what_goes_by_name_survives(how):
    sample = ofdm(1, bs_shape=(4, 2), ris_spacing=(0.25, 0.5), subcarriers=4)
    estimate = risnet.estimate(**sample.problem._asdict(), estimator=risnet.Joint(2))
    (problem, _), again = REBUILDS[how](sample), REBUILDS[how](estimate)
    assert isinstance(problem, risnet.Problem) and problem._asdict().keys() == sample.problem._asdict().keys()
    assert (problem.bs_shape, problem.ris_spacing, problem.subcarriers) == (
        (4, 2),
        (0.25, 0.5),
        estimate.subcarriers,
    )
    assert again.subcarriers == estimate.subcarriers
    assert how == "pytree" or (again.reason == estimate.reason and again.faults)
    assert problem._replace(subcarriers=None, bs_shape=None).bs.shape == (8, 1)


def test_a_problem_keeps_its_imaginary_part_and_loads_as_plain_weights(tmp_path):
    problem = rician(1, ris_spacing=0.25).problem
    assert torch.equal(problem.to(torch.float32).Y, single(problem).Y)
    torch.save(problem, tmp_path / "p.pt")
    with torch.serialization.safe_globals([risnet.Problem]):
        assert torch.load(tmp_path / "p.pt", weights_only=True).ris_spacing == 0.25


def test_lightnings_casts_keep_the_geometry():
    problem = apply_to_collection(rician(1, ris_spacing=0.25).problem, torch.Tensor, torch.clone)
    assert problem.ris_spacing == 0.25 and risnet.Problem(*problem).ris_spacing == 0.5
