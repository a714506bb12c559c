"""Elements that share a control line, given in each of the two ways that docs/trust.md describes."""

import warnings

import pytest
import torch

import risnet
from risnet.core.power import abs2, mean_power

MERGED = {"ris_shape": (4, 4), "ris_spacing": 1.0}


def summed(H_RB, H_UR):
    """(B, M, 16, K) the cascades of an 8x8 surface's groups of 2x2."""
    return (H_RB[..., None] * H_UR[:, None]).unflatten(2, (4, 2, 4, 2)).sum((3, 5)).flatten(2, 3)


def grouped(M, K):
    """Y at 25 dB, X, the groups' phases, those of the elements, and the groups' true cascades."""
    problem, truth = risnet.TracedScenario(M=M, K=K, T=192).sample(5)
    phases = problem.phases[:, :16]
    each = phases.unflatten(1, (4, 4)).repeat_interleave(2, 1).repeat_interleave(2, 2).flatten(1, 2)
    Y = truth["H_RB"] @ (each * (truth["H_UR"] @ problem.X))
    noise = torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
    Y = Y + noise * (mean_power(Y) / 10**2.5).sqrt()[:, None, None]
    return Y.to(torch.complex64), problem.X, phases, each, summed(truth["H_RB"], truth["H_UR"])


def error_db(estimate, cascade):
    return 10 * (abs2(estimate - cascade).sum((1, 2)) / abs2(cascade).sum((1, 2))).mean(1).log10()


@pytest.mark.slow
def test_the_real_surface_gives_the_groups_cascades_and_merged_elements_get_a_warning():
    Y, X, phases, each, cascade = grouped(8, 4)
    with pytest.warns(risnet.ResultWarning, match="sum over each"):
        result = risnet.estimate(Y, X, phases=each, ris_shape=(8, 8))
    assert not result.trusted.any()
    assert error_db(summed(result.H_RB.mean, result.H_UR.mean), cascade).max() < -20
    with pytest.warns(risnet.ResultWarning, match="If each element stands for a group"):
        risnet.make_problem(Y, X, phases=phases, **MERGED)


@pytest.mark.parametrize(("M", "K"), [(8, 1), (1, 4)])
def test_with_one_antenna_or_one_user_a_group_is_an_element(M, K):
    Y, X, phases, _, cascade = grouped(M, K)
    with warnings.catch_warnings(action="error"):
        result = risnet.estimate(Y, X, phases=phases, **MERGED)
    errors = error_db(result.H_RB.mean[..., None] * result.H_UR.mean[:, None], cascade)
    assert (errors < 10 * result.predicted_nmse["cascade"].log10() + 3).all()


def test_the_spacing_along_a_side_of_one_element_raises_no_doubt():
    Y, X, phases, *_ = grouped(2, 2)
    with warnings.catch_warnings(action="error"):
        line = risnet.make_problem(Y, X, phases=phases, ris_shape=(16, 1), ris_spacing=(0.5, 4))
    assert line.ris_spacing == (0.5, 4)
