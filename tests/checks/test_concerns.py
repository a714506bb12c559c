import pytest
from small import rician

import risnet
from risnet.checks.concerns import concerns
from risnet.checks.identifiability import effective_rank


def test_a_rank_one_link_is_unidentifiable_until_the_phases_vary():
    problem = rician(T=60, phases="random", slow_clusters=1, subpaths=1).problem
    constant = problem._replace(phases=None)
    assert effective_rank(constant).tolist() == [5] * 3 and effective_rank(problem).tolist() == [30] * 3
    with pytest.warns(risnet.ResultWarning, match="effective rank is 5, for 30 unknowns"):
        risnet.estimate(*constant[:4], estimator=risnet.MessagePassing(3))
    assert concerns(problem) == []


def test_few_pilots_and_large_surfaces_are_judged_too():
    assert (
        "more pilots" in concerns(rician(T=4).problem)[0]
        and concerns(risnet.RicianScenario().sample(16).problem) == []
    )
    large = rician(1, M=8, K=20, T=50, ris_shape=(8, 8), phases="random", slow_clusters=1, subpaths=1).problem
    assert effective_rank(large).tolist() == [50]


@pytest.mark.parametrize("factor", [1e-2, 1e2])
def test_a_noise_variance_in_the_wrong_units_gets_a_warning(factor):
    problem = rician().problem
    assert "noise_var is" in concerns(problem._replace(noise_var=problem.noise_var * factor))[-1]


def test_a_conjugated_link_gets_a_warning_and_no_confident_prediction():
    problem = risnet.RicianScenario().sample(4).problem
    with pytest.warns(risnet.ResultWarning, match="of 4 draws the estimate does not explain Y.*conjugation"):
        result = risnet.estimate(problem.Y, problem.X, problem.H_bar.conj(), (4, 4), estimator="structured")
    assert result.predicted_nmse["H_UR"].mean() > 0.5
