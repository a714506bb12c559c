"""Arrays, and their way from scenarios through problems and files to the estimators."""

import copy
import pickle

import numpy as np
import pytest
import torch
from small import distance, mean_db, rician, single

import risnet
from risnet import Array, InputError, Problem
from risnet.core.trees import select
from risnet.estimators.message_passing import planes
from risnet.estimators.message_passing.bases import make_grids

ARRAYS = {"bs_shape": (4, 3), "bs_spacing": (0.5, 0.7), "ris_spacing": 0.25}


def test_an_array_responds_with_each_elements_path_difference():
    array, (u, v) = Array((3, 2), (0.25, 0.6)), (0.3, -0.5)
    places = [(x * 0.25, y * 0.6) for y in range(2) for x in range(3)]
    expected = [np.exp(-2j * np.pi * (x * u + y * v)) for x, y in places]
    assert array.steering([u], [v])[:, 0] * np.sqrt(6) == pytest.approx(expected)
    assert Array(5) == Array((5, 1), (0.5, 0.5)) and array.size == 6


def test_a_problem_keeps_its_geometry_and_still_unpacks_into_six():
    problem = rician(**ARRAYS).problem
    Y, *_, phases = problem
    assert len(problem) == 6 and Y is problem.Y and phases is None
    copies = (
        problem._replace(noise_var=None), single(problem), select(problem, slice(0, 1)), copy.copy(problem),
        pickle.loads(pickle.dumps(problem)), Problem(**problem._asdict()),
        risnet.make_problem(**problem._asdict()),
    )  # fmt: skip
    assert all((x.bs, x.ris) == (Array((4, 3), (0.5, 0.7)), Array((2, 3), 0.25)) for x in copies)
    assert list(rician().problem._asdict()) == list(Problem._fields)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_carry_the_geometry_and_the_direct_path_and_may_lack_H_bar(tmp_path, suffix):
    sample = rician(**ARRAYS, phases="random", direct_db=3, give_H_bar=False)
    risnet.save_problem(tmp_path / f"p.{suffix}", sample)
    problem, truth = risnet.load_problem(tmp_path / f"p.{suffix}")
    assert (problem.bs, problem.ris, problem.H_bar) == (sample.problem.bs, sample.problem.ris, None)
    assert distance(problem.Y, sample.problem.Y) == 0 == distance(truth, sample.truth)
    replayed = risnet.file_scenario(tmp_path / f"p.{suffix}").sample(3)
    assert replayed.problem.ris == problem.ris and distance(replayed.truth, truth) == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bs_shape": (4, 4)}, "bs_shape is 4x4, but there are M = 12"),
        ({"bs_shape": (2, 2, 3)}, "bs_shape must be two"),
        ({"ris_spacing": 5.35}, "ris_spacing, in wavelengths"),
        ({"bs_spacing": 0}, "bs_spacing, in wavelengths"),
        ({"ris_spacing": [0.5, 0.5, 0.5]}, "one spacing, or a horizontal and a vertical"),
    ],
)
def test_a_wrong_geometry_is_refused_by_calls_and_by_scenarios(given, message):
    with pytest.raises(InputError, match=message):
        risnet.make_problem(*rician().problem[:4], **given)
    with pytest.raises(InputError, match=message):
        rician(**given)


def test_the_simulated_direct_path_has_its_stated_power_and_leaves_the_rest_of_a_draw():
    (plain, _), (problem, truth) = (rician(64, T=40, phases="random", direct_db=x) for x in (None, 10))
    direct = truth["H_direct"] @ problem.X
    assert distance(problem.Y - direct, plain.Y) < 1e-12
    assert float(direct.abs().square().mean() / plain.Y.abs().square().mean()) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("bs", "ris", "ratio"),
    [
        (Array((16, 8)), Array((3, 2), 0.25), 1),
        (Array(128, 0.3), Array((7, 6), (0.25, 0.5)), 2),
        (Array(128, 0.8), Array(4), 1),
    ],
)
def test_the_fast_forms_of_the_bases_hold_for_any_geometry(bs, ris, ratio):
    A_B, A_R = (torch.from_numpy(x.basis(x.grid_shape(ratio))) for x in (bs, ris))
    S = torch.randn(1, A_B.shape[1], A_R.shape[1], dtype=torch.complex128)
    found = planes.join(make_grids(bs, ris, ratio, S).bases().apply(planes.split(S)))
    assert distance(found, A_B @ S @ A_R.mH @ A_R) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [risnet.Structured(), risnet.MessagePassing(300)], ids=lambda x: x.kind)
@pytest.mark.parametrize(
    ("geometry", "channel"),
    [({"bs_shape": (8, 6)}, "H_RB"), ({"ris_spacing": 0.25}, "H_UR"), ({"bs_spacing": 0.2}, "H_RB")],
    ids=str,
)
def test_estimators_gain_from_the_true_geometry(estimator, geometry, channel):
    problem, truth = risnet.RicianScenario(M=48, K=12, T=24, inverse_noise_db=88, **geometry).sample(8)
    told, assumed = (mean_db(estimator(x), truth)[channel] for x in (problem, Problem(*problem)))
    assert told < assumed - 0.2
