"""Spherical waves, and surfaces whose spacing confines the spectrum."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from small import distance, single

import risnet
from risnet.baselines import PolarOMP, SimultaneousOMP
from risnet.core.trees import concatenate, select
from risnet.estimators.joint import near_field
from risnet.estimators.joint.spherical import CurvedSurface
from risnet.estimators.joint.surface import Surface

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
FAR = risnet.TracedScenario(M=8, K=2, T=80, ris_shape=(96, 1), site="munich_los", inverse_noise_db=20)
NEAR = replace(FAR, user_distance_m=1.5)
REAL = torch.zeros(0, dtype=torch.float64)


def cascade_db(estimator, sample):
    result = estimator(single(sample).problem)
    return float(10 * risnet.score(result.means, sample.truth, result.subcarriers)["cascade"].log10().mean())


def with_plane_waves(sample):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(near_field, "_LEAST_APERTURE", np.inf)
        return cascade_db(risnet.Joint(), sample)


@pytest.mark.parametrize(
    "scenario",
    [
        NEAR,
        replace(NEAR, K=1, T=64, ris_shape=(20, 16), user_distance_m=0.3),
        replace(NEAR, give_H_bar=True),
        replace(NEAR, M=4, T=24, ris_shape=(64, 1), subcarriers=16, user_distance_m=0.6),
    ],
    ids=["line", "plane", "H_bar", "band"],
)
@pytest.mark.slow
def test_near_users_are_estimated_about_as_well_as_far_ones(scenario):
    near, far = (replace(scenario, user_distance_m=x).sample(2) for x in (scenario.user_distance_m, None))
    ours = cascade_db(risnet.Joint(), near)
    assert ours < min(cascade_db(risnet.Joint(), far) + 2.5, with_plane_waves(near) - 3)


def test_conjugated_channels_curve_the_other_way_and_are_found_too():
    problem, truth = NEAR.sample(1)
    turned = problem._replace(**{x: getattr(problem, x).conj().resolve_conj() for x in ("Y", "X", "phases")})
    sample = risnet.Sample(turned, {name: x.conj() for name, x in truth.items()})
    assert cascade_db(risnet.Joint(), sample) < with_plane_waves(sample) - 3


def test_a_far_draw_is_computed_as_without_them_whatever_its_batch_holds(monkeypatch):
    far, near = (x.sample(1).problem for x in (FAR, NEAR))
    both, alone = risnet.Joint(chunk=2)(concatenate([far, near])), risnet.Joint()(near)
    monkeypatch.setattr(near_field, "_LEAST_APERTURE", np.inf)
    plane = risnet.Joint()(far)
    assert distance(select(both.means, slice(1)), plane.means) < 1e-6
    assert distance(select(both.means, slice(1, 2)), alone.means) < 1e-4
    assert both.iterations.tolist() == [int(plane.iterations), int(alone.iterations)]


def shown(H_UR):
    """Whether users (L, K) behind a link of ones show curvature."""
    H_UR, yes = torch.from_numpy(H_UR)[None], torch.ones(1, dtype=torch.bool)
    means = {"H_RB": torch.ones_like(H_UR[..., :1]).mT, "H_UR": H_UR}
    estimate = risnet.Estimate(
        {name: risnet.Gaussian(x, x.real) for name, x in means.items()}, yes, yes.long()
    )
    surface = CurvedSurface(risnet.Array(H_UR.shape[1]), REAL)
    return bool(near_field.shows_curvature(estimate, surface, surface))


def test_curvature_shows_in_all_users_alike_or_strongly_in_one_and_not_in_noise():
    line, rng = risnet.Array(64), np.random.default_rng(0)
    directions, rayleigh = rng.uniform(-0.3, 0.3, 8), line.rayleigh_distance
    assert shown(line.steering(directions, distance=[rayleigh / 3]))
    assert not shown(line.steering(directions, distance=[rayleigh]))
    assert shown(line.steering(directions, distance=[rayleigh / 8] + [np.inf] * 7))
    assert not any(shown(rng.normal(size=(64, 2)) + 1j * rng.normal(size=(64, 2))) for _ in range(20))


@pytest.mark.parametrize("shape", [(12, 1), (1, 12), (6, 2), (5, 7)])
def test_the_slopes_are_the_derivatives_of_the_waves(shape):
    surface = CurvedSurface(risnet.Array(shape), REAL)
    steps = 1e-6 * torch.diag(1 / torch.tensor(surface.extents, dtype=torch.float64))
    at = torch.rand(1, 1, 1, len(steps), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    slopes = (surface.steering(at + steps) - surface.steering(at - steps)) / 2e-6
    assert distance(surface.slopes(at)[:, :, 0], slopes) < 1e-6


def test_gradients_pass_through_spherical_waves():
    (problem, truth), module = NEAR.sample(1), risnet.Joint(layers=6, tol=0, learnable=True, mend=False)
    result = module(problem)
    risnet.score(result.means, truth)["cascade"].log().sum().backward()
    assert result.iterations == 12 and module.offsets.grad.isfinite().all() and module.offsets.grad.any()


def test_rings_gain_on_near_users_and_one_ring_is_plain_omp():
    sample = replace(NEAR, T=160).sample(2)
    plain = cascade_db(SimultaneousOMP(), sample)
    assert cascade_db(PolarOMP(), sample) < plain - 1
    assert cascade_db(PolarOMP(rings=1), sample) == pytest.approx(plain)


DENSE = risnet.TracedScenario(M=16, K=2, T=96, ris_shape=(16, 16), ris_spacing=0.125, inverse_noise_db=0)


def test_the_support_holds_a_dense_surfaces_cascades():
    surface, truth = Surface(DENSE.ris, REAL), DENSE.sample(10).truth
    spectra = surface.to_spectrum(truth["H_RB"][:, :1] * truth["H_UR"].mT).abs().square()
    likely = surface.support.flatten() > surface.support.quantile(0.75)
    assert (spectra[..., likely].sum(2) / spectra.sum(2)).min() > 0.8
    assert Surface(risnet.Array((16, 1), (0.5, 0.1)), REAL).support is None


@pytest.mark.parametrize(
    ("changes", "draws"), [({}, 10), ({"M": 4, "T": 24, "subcarriers": 8}, 4)], ids=["narrow", "band"]
)
@pytest.mark.slow
def test_the_spacing_gains_where_it_is_small(changes, draws):
    sample = replace(DENSE, **changes).sample(draws)
    untold = risnet.Sample(sample.problem._replace(ris_spacing=(0.5, 0.5)), sample.truth)
    assert cascade_db(risnet.Joint(), sample) < cascade_db(risnet.Joint(), untold) - 0.5


def test_beside_an_h_bar_the_spacing_is_not_used_since_its_ramp_may_be_any():
    problem = replace(DENSE, ris_shape=(8, 4), T=32, give_H_bar=True).sample(1).problem
    told, untold = (risnet.Joint(layers=3)(x) for x in (problem, problem._replace(ris_spacing=(0.5, 0.5))))
    assert distance(told.means, untold.means) == 0
