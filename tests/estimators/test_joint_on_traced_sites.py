"""Accuracy on the ray-traced sites that come with risnet, one draw from each."""

import pytest
import torch
from small import single

import risnet

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")


def decibels(result, truth):
    """The cascade's error and its prediction."""
    return 10 * risnet.score(result.means, truth)["cascade"].log10(), 10 * result.predicted_nmse[
        "cascade"
    ].log10()


@pytest.mark.parametrize(
    ("changes", "checkpoint", "limit_db"),
    [
        ({}, None, -21.5),
        ({}, "general", -22.2),
        ({}, "general_schedule", -22.2),
        ({"inverse_noise_db": 0}, None, -12),
        ({"direct_db": 10}, None, -21),
        pytest.param({"give_H_bar": True}, None, -22.3, marks=pytest.mark.slow),
        pytest.param({"ris_shape": (16, 16), "T": 512}, None, -20.5, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_cascade_is_found_and_its_error_predicted(changes, checkpoint, limit_db):
    problem, truth = single(risnet.TracedScenario(**changes).sample(10, seed=2))
    result = risnet.estimate(**problem._replace(noise_var=None)._asdict(), checkpoint=checkpoint)
    errors, predicted = decibels(result, truth)
    assert errors.mean() < limit_db and ((errors - predicted).abs() < 3).sum() >= 9
    assert result.H_direct.mean.flatten(1).any(1).tolist() == ["direct_db" in changes] * 10


@pytest.mark.slow
def test_walking_users_are_tracked():
    scenario, errors = risnet.TracedScenario(T=64, sequence="motion"), []
    for site in range(0, 10, 2):
        problem, truth = single(scenario.sample(20, seed=site))
        result = risnet.Tracker((8, 8)).update(problem.Y, problem.X, problem.phases)
        errors.append(torch.stack(decibels(result, truth))[:, 14:].mean(1))
    error, predicted = torch.stack(errors).mean(0)
    assert error < -16.5 and abs(error - predicted) < 1.5
