import subprocess
import sys

import numpy as np
import pytest
from small import distance, rician

import risnet
from risnet.api import ESTIMATORS
from risnet.config.compose import choices, load_config
from risnet.config.objects import build


def test_the_python_call_takes_arrays_or_tensors_with_or_without_draws():
    problem = rician().problem
    expected = risnet.MessagePassing()(problem)
    batched = risnet.estimate(problem.Y, problem.X, problem.H_bar, (2, 3), noise_var=problem.noise_var)
    one = risnet.estimate(*(x[1].numpy() for x in problem[:3]), [2, 3], noise_var=1e-10)
    assert distance(batched.means, expected.means) == 0 and one.H_UR.mean.shape == (6, 5)
    assert distance(one.H_UR.mean, expected.H_UR.mean[1]) < 1e-6
    with pytest.raises(risnet.InputError, match="unknown argument noise"):
        risnet.estimate(*problem[:4], noise=1.0)
    with pytest.raises(risnet.InputError, match="make_problem"):
        risnet.MessagePassing()(problem._replace(Y=problem.Y[0]))


def test_make_problem_keeps_gradients():
    problem = rician().problem
    X = problem.X.clone().requires_grad_()
    risnet.MessagePassing(5)(
        risnet.make_problem(problem.Y, X, problem.H_bar, (2, 3))
    ).H_UR.mean.abs().sum().backward()
    assert X.grad.isfinite().all() and X.grad.abs().sum() > 0


def test_the_python_call_warns_of_divergence_and_its_result_can_be_saved_and_scored(tmp_path):
    problem, truth = rician(1, M=30, K=10, T=16, ris_shape=(4, 4))
    with pytest.warns(risnet.ResultWarning) as caught:
        result = risnet.estimate(
            *(x[0] for x in problem[:3]), (4, 4), estimator=risnet.MessagePassing(damping=1)
        )
    assert any("1 of 1 draws the iteration diverged" in str(w.message) for w in caught)
    risnet.save_result(tmp_path / "r.npz", result)
    assert np.load(tmp_path / "r.npz")["H_UR"].shape == (16, 10)
    assert risnet.score(result.means, {"H_RB": truth["H_RB"][0].numpy()})["H_RB"] < 1
    with pytest.raises(risnet.InputError, match="oracle"):
        risnet.estimate(*problem[:4], estimator="structured_oracle")


def test_the_names_of_the_python_call_build_what_the_configs_build():
    assert set(ESTIMATORS) == set(choices("estimator")) - {"own"}
    for name, make in ESTIMATORS.items():
        configured = build(load_config("train", [f"estimator={name}"])["estimator"])
        assert type(make()) is type(configured) and make().settings == configured.settings


def test_the_python_call_loads_no_hydra_and_leaves_the_path_alone():
    code = (
        "import sys, risnet; before = list(sys.path);"
        "problem = risnet.RicianScenario(M=8, K=2, T=6, ris_shape=(2, 2)).sample(1).problem;"
        "risnet.estimate(*problem[:4], estimator='structured');"
        "assert sys.path == before and not {'hydra', 'omegaconf'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
