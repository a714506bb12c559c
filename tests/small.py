"""Small scenarios and checks that many tests use."""

import pytest
import torch

from risnet import PriorScenario, RicianScenario, TracedScenario, score
from risnet.core.trees import move
from risnet.estimators.message_passing.execution import OLDEST_COMPILER

compiles = pytest.mark.skipif(torch.__version__ < OLDEST_COMPILER, reason="this PyTorch runs eagerly")
RICIAN = {"M": 12, "K": 5, "T": 9, "ris_shape": (2, 3), "inverse_noise_db": 100.0}
PRIOR = {"M": 14, "K": 10, "T": 15, "ris_shape": (2, 3), "inverse_noise_db": 0.0, "lambda_G": 0.3}
RICIAN_OPTIONS = ["scenario.M=12", "scenario.K=5", "scenario.T=9", "scenario.ris_shape=[2,3]"]


def rician(draws=3, seed=0, **changes):
    return RicianScenario(**{**RICIAN, **changes}).sample(draws, seed)


def prior(draws=3, seed=0, **changes):
    return PriorScenario(**{**PRIOR, **changes}).sample(draws, seed)


def single(tree):
    return move(tree, dtype=torch.complex64)


def mean_db(estimate, truth):
    return {
        name: float(10 * error.detach().mean().log10())
        for name, error in score(estimate.means, truth, estimate.subcarriers).items()
    }


def distance(a, b):
    """Relative distance of two tensors, or the largest between two dicts of them."""
    if isinstance(a, dict):
        return max(distance(a[name], b[name]) for name in b)
    a, b = (torch.as_tensor(x).detach().to(torch.complex128) for x in (a, b))
    return float((a - b).norm() / b.norm().clamp(min=1e-300))


def ofdm(draws=2, seed=0, **changes):
    """Fewer slots than one user has elements, so that no subcarrier can be estimated alone."""
    sizes = {"M": 8, "K": 2, "T": 12, "ris_shape": (4, 4), "subcarriers": 24, "bandwidth_hz": 20e6}
    return TracedScenario(**sizes | {"site": "canyon_los", "inverse_noise_db": 15} | changes).sample(
        draws, seed
    )
