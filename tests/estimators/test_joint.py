"""The joint estimator as its users meet it."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from small import distance, mean_db, prior, rician, single
from torch.utils._python_dispatch import TorchDispatchMode

import risnet
from risnet import InputError, Joint
from risnet.baselines import CascadeLMMSE, SimultaneousOMP, ThreePhase
from risnet.core.power import abs2
from risnet.core.problem import Design
from risnet.core.sampling import complex_normal
from risnet.core.trees import leaves, select

# About 15 dB of SNR, with too many unknowns to factorise and too few pilots for a linear estimate.
SPARSE = {
    "M": 24, "K": 7, "T": 192, "ris_shape": (8, 7), "phases": "random", "inverse_noise_db": 89.0,
    "slow_clusters": 2, "subpaths": 3, "spread_deg": 4.0, "give_H_bar": False,
}  # fmt: skip
SMALL = {"M": 12, "K": 3, "T": 40, "ris_shape": (3, 3), "phases": "random", "give_H_bar": False}


@dataclass(frozen=True, kw_only=True)
class Rayleigh(risnet.PhysicalScenario):
    def channels(self, seed):
        rng = seed.generator("link")
        return None, complex_normal(rng, self.M, self.L), complex_normal(rng, self.L, self.K)


def sparse(draws=2, design=None, **changes):
    return single(risnet.RicianScenario(**{**SPARSE, **changes}).sample(draws, design=design))


def solved(sample, estimator=None):
    """The estimate without the noise variance, and its cascade's error and predicted error in dB."""
    result = (estimator or Joint())(sample.problem._replace(noise_var=None))
    error = risnet.score(result.means, sample.truth)["cascade"]
    return result, 10 * error.log10(), 10 * result.predicted_nmse["cascade"].log10()


@pytest.mark.parametrize("phases", ["random", "quantised", "dft", "on_off"])
def test_sparse_channels_from_pilots_alone_under_every_pattern(phases):
    sample = sparse(phases=phases, phase_bits=1)
    result, error, predicted = solved(sample)
    assert error.max() < -18 and (error - predicted).abs().max() < 3
    assert error.mean() < mean_db(SimultaneousOMP()(sample.problem), sample.truth)["cascade"] - 6
    assert (result.noise_var / sample.problem.noise_var - 1).abs().max() < 0.1
    assert set(result.predicted_nmse) == {"cascade"} and not result.H_direct.mean.any()
    assert all(x.dtype == torch.complex64 and x.numpy().ndim == 3 for x in result.means.values())


def test_users_may_send_in_turn():
    turns = np.arange(7)[:, None] == np.arange(192) * 7 // 192
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((56, 192)))
    _, error, predicted = solved(sparse(design=Design(turns * 7**0.5, phases)))
    assert error.max() < -18 and (error - predicted).abs().max() < 3


@pytest.mark.parametrize(("ris_shape", "K", "T"), [((4, 4), 4, 96), ((8, 7), 7, 480)])
def test_rich_channels_come_near_the_error_that_their_unknowns_allow(ris_shape, K, T):
    scenario = Rayleigh(M=12, K=K, T=T, ris_shape=ris_shape, phases="random", inverse_noise_db=0)
    _, error, predicted = solved(single(scenario.sample(2)))
    # Each of the L (M + K - 1) free entries takes up the noise of one entry of Y.
    least = 10 * np.log10(scenario.L * (12 + K - 1) / (12 * T) / (K * scenario.L))
    assert error.max() < least + 2 and (error - predicted).abs().max() < 2


def test_a_protocol_with_one_pilot_a_user_is_typically_solved_as_well_as_by_its_own_estimator():
    scenario = Rayleigh(M=20, K=4, T=24, ris_shape=(16, 1), inverse_noise_db=30)
    problem, truth = single(scenario.sample(9, design=ThreePhase().design(20, 16, 4, 24)))
    result = Joint()(problem)
    ours, theirs = (risnet.score(x.means, truth)["cascade"] for x in (result, ThreePhase()(problem)))
    assert (ours / theirs).median() < 1.15 and ours.max() < 0.01
    assert result.H_direct.var.isnan().all() and not result.H_direct.mean.any()


def test_pilots_that_say_next_to_nothing_are_not_believed():
    problem, _ = sparse(design=ThreePhase().design(64, 56, 7, 96), T=96, inverse_noise_db=110)
    with pytest.warns(risnet.ResultWarning, match="2 of 2 draws the pilots say too little"):
        risnet.estimate(problem.Y, problem.X, ris_shape=(8, 7), phases=problem.phases)


@pytest.mark.parametrize(
    "sizes",
    [
        {"M": 1},
        {"K": 1},
        {"M": 1, "K": 1},
        {"ris_shape": (9, 1)},
        {"ris_shape": (1, 70), "T": 260},
        {"ris_shape": (1, 1)},
    ],
    ids=str,
)
def test_degenerate_sizes_keep_up_with_the_linear_estimate(sizes):
    sample = single(rician(4, **{**SMALL, "inverse_noise_db": 110, **sizes}))
    linear = mean_db(CascadeLMMSE()(sample.problem), sample.truth)["cascade"]
    assert mean_db(Joint()(sample.problem), sample.truth)["cascade"] < min(linear + 0.75, -12)


@pytest.mark.parametrize(("direct_db", "direct_error_db"), [(-10, -10), (10, -28), (40, -55)])
def test_a_direct_path_is_found_at_little_cost(direct_db, direct_error_db):
    sample = sparse(direct_db=direct_db)
    result, error, _ = solved(sample)
    assert error.mean() < solved(sparse())[1].mean() + 1
    assert mean_db(result, sample.truth)["H_direct"] < direct_error_db
    ratio = abs2(result.H_direct.mean - sample.truth["H_direct"]).mean() / result.H_direct.var.mean()
    assert 0.5 < ratio < 2


def test_a_direct_path_along_the_link_is_not_denied_by_its_quiet_rows():
    """Such is a surface's own static reflection."""
    problem, truth = risnet.TracedScenario(site="cars_los").sample(2, seed=1)
    beam = torch.linalg.svd(truth["H_RB"])[0][..., :1]
    static = 2 * 32**0.5 * beam @ problem.X[:, :2].sum(1, True) * problem.Y.abs().square().mean().sqrt()
    clean, found = (
        mean_db(risnet.Joint(mend=False)(problem._replace(Y=problem.Y + x)), truth)["cascade"]
        for x in (0, static)
    )
    assert found < clean + 1


def test_a_direct_path_that_was_given_is_returned_with_what_it_missed():
    problem, truth = rician(**SMALL, direct_db=10, inverse_noise_db=115)
    for share in 1, 0.5:
        result = risnet.estimate(*problem[:4], phases=problem.phases, H_direct=share * truth["H_direct"])
        assert distance(result.H_direct.mean, truth["H_direct"]) < (0.02 if share < 1 else 1e-12)


def test_without_H_bar_the_factors_follow_the_convention():
    H = Joint()(rician(**SMALL).problem).H_RB.mean
    assert torch.allclose(abs2(H).mean(1), torch.ones(3, 9).double())
    assert H[:, 0].imag.abs().max() < 1e-9 and H[:, 0].real.min() > 0


def test_H_bar_is_used_and_fixes_both_channels():
    sample = sparse(give_H_bar=True, kappa=100)
    result, error, _ = solved(sample)
    assert error.mean() < solved(sparse(kappa=100))[1].mean() - 0.5
    for name, actual in mean_db(result, sample.truth).items():
        assert actual < -18 and abs(10 * result.predicted_nmse[name].mean().log10() - actual) < 3


def test_with_H_bar_the_phases_may_be_constant():
    problem, truth = single(risnet.RicianScenario().sample(2))
    with pytest.warns(risnet.ResultWarning, match="constant phases.*estimator=structured"):
        result = risnet.estimate(**problem._asdict(), estimator="joint")
    plain = torch.linalg.pinv(problem.H_bar) @ problem.Y @ torch.linalg.pinv(problem.X)
    assert (
        risnet.score(result.means, truth)["H_UR"].mean()
        < 0.5 * risnet.score({"H_UR": plain}, truth)["H_UR"].mean()
    )


@pytest.mark.parametrize(
    "phases",
    [None, torch.ones(1, 9, 40), torch.linspace(0.1, 1, 9)[None, :, None] * torch.linspace(-1, 1, 40)],
)
def test_no_H_bar_with_constant_phases_is_refused(phases):
    problem = rician(**SMALL).problem._replace(phases=None if phases is None else phases.to(torch.complex128))
    with pytest.raises(InputError, match=r"missing H_bar.*vary the phases"):
        Joint()(problem)
    with pytest.raises(InputError, match=r"missing H_bar.*vary the phases"):
        risnet.estimate(*problem[:4], phases=problem.phases)


def test_the_angular_form_is_refused():
    with pytest.raises(InputError, match="needs a physical problem"):
        Joint()(prior().problem)


@pytest.mark.parametrize("sizes", [SMALL, SPARSE | {"T": 96}], ids=["factorised", "gradients"])
@pytest.mark.parametrize("give_H_bar", [False, True])
def test_a_draw_depends_neither_on_its_neighbours_nor_on_the_units(sizes, give_H_bar):
    problem = rician(3, **{**sizes, "M": 24, "give_H_bar": give_H_bar}).problem._replace(noise_var=None)
    # Different noise gives the draws different ranks, and so padding.
    louder = problem.Y.std() * torch.tensor([0.0, 0.2, 0.6])[:, None, None]
    problem = problem._replace(
        Y=problem.Y + louder * torch.from_numpy(complex_normal(np.random.default_rng(0), *problem.Y.shape))
    )
    together = Joint(10, chunk=3)(problem)
    H_bar = problem.H_bar * 1e3 if give_H_bar else None
    other = problem._replace(Y=problem.Y * 1e-9, X=problem.X * 1e4, phases=problem.phases / 2, H_bar=H_bar)
    apart, link = Joint(10, chunk=1)(other), 1e3 if give_H_bar else 1
    assert torch.equal(apart.iterations, together.iterations)
    for name, unit in ("H_RB", link), ("H_UR", 2e-13 / link):
        assert distance(apart.channels[name].mean / unit, together.channels[name].mean) < 1e-5
        assert distance(apart.channels[name].var / unit**2, together.channels[name].var) < 1e-5


@pytest.mark.parametrize("sizes", [SMALL, SPARSE | {"T": 96}], ids=["factorised", "gradients"])
def test_gradients_agree_with_finite_differences(sizes):
    problem, truth = rician(1, **sizes, direct_db=0)
    estimator = Joint(4, tol=0, learnable=True).double()
    generator = torch.Generator().manual_seed(0)
    dY = problem.Y.std() * torch.randn(problem.Y.shape, dtype=problem.Y.dtype, generator=generator)
    offsets = torch.randn(estimator.offsets.shape, dtype=torch.float64, generator=generator)

    def loss(steps):
        moved = problem._replace(Y=problem.Y + steps[0] * dY, noise_var=None)
        result = torch.func.functional_call(estimator, {"offsets": steps[1] * offsets}, (moved,))
        return risnet.score(result.means, truth)["cascade"].log().sum()

    assert torch.autograd.gradcheck(
        loss, torch.zeros(2, dtype=torch.float64, requires_grad=True), eps=1e-6, rtol=1e-3
    )


def test_every_weight_learns_in_single_precision_and_starts_as_the_default():
    problem, truth = sparse(1)
    estimator = Joint(10, tol=0, learnable=True)
    result = estimator(problem, history=True)
    assert distance(result.means, Joint(10, tol=0)(problem).means) < 1e-3
    assert (
        torch.equal(result.history["H_UR"][:, -1], result.H_UR.mean) and result.history["H_RB"].shape[1] == 10
    )
    risnet.score(result.means, truth)["cascade"].log().sum().backward()
    assert estimator.offsets.grad.isfinite().all() and (estimator.offsets.grad[1:-1] != 0).all()


class Work(TorchDispatchMode):
    """Counts the entries that operations write, and the multiplications in their matrix products."""

    entries = products = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result) and not func.is_view:
            self.entries += result.numel()
            if func.__name__ in ("mm.default", "bmm.default"):
                self.products += result.numel() * args[0].shape[-1]
        return result


def test_the_work_grows_no_faster_than_the_surface_or_the_pilots():
    def work(**sizes):
        problem = sparse(1, **sizes, slow_clusters=1, subpaths=1, kappa=1e9).problem
        with Work() as counted:
            Joint(3, tol=0)(problem)
        return np.array([counted.entries, counted.products])

    base = work()
    assert (work(ris_shape=(16, 28)) < 8.1 * base).all() and (work(T=8 * 192) < 8.1 * base).all()


@given(
    seed=st.integers(0, 1000),
    M=st.integers(1, 20),
    K=st.integers(1, 5),
    T=st.integers(2, 40),
    shape=st.sampled_from([(1, 1), (2, 1), (1, 5), (3, 3), (9, 8)]),
    phases=st.sampled_from(["random", "dft", "quantised"]),
    level=st.sampled_from([55, 100, np.inf]),
    flags=st.tuples(st.booleans(), st.booleans()),
)
def test_any_small_problem_ends_finite(seed, M, K, T, shape, phases, level, flags):
    sizes = {"M": M, "K": K, "T": T, "ris_shape": shape, "phases": phases, "phase_bits": 8}
    problem, truth = single(rician(2, seed, **sizes, inverse_noise_db=level, give_H_bar=flags[0]))
    result = Joint(12)(problem if flags[1] else problem._replace(noise_var=None))
    channels = {name: result.channels[name] for name in truth}
    assert all(x.isfinite().all() for x in leaves(result._replace(channels=channels)))
    assert not result.diverged.any()
    # So few entries cannot tell a faint signal from the noise, but no more than the noise may be claimed.
    noise = problem.noise_var / abs2(problem.phases).sum(1).mean()
    power = (abs2(truth["H_RB"]).mean((1, 2)) * abs2(truth["H_UR"]).mean(1).amin(1)).double()
    assert (risnet.score(result.means, truth)["cascade"] < 10 * (1 + noise / power)).all()


def test_a_draw_that_breaks_is_flagged_and_spares_its_batch(monkeypatch):
    from risnet.estimators.joint import iteration

    problem, real, calls = rician(**SMALL).problem, iteration.layer, []
    expected = Joint(6, tol=0)(problem)

    def breaking(model, state, **rest):
        calls.append(new := real(model, state, **rest))
        return (
            new._replace(mean=new.mean * torch.tensor([1, torch.nan, 1])[:, None, None])
            if len(calls) > 3
            else new
        )

    monkeypatch.setattr(iteration, "layer", breaking)
    result = Joint(6, tol=0)(problem)
    assert result.diverged.tolist() == [False, True, False] and result.H_UR.mean.isfinite().all()
    assert (
        distance(select(result.means, torch.tensor([0, 2])), select(expected.means, torch.tensor([0, 2])))
        == 0
    )


def test_a_signal_below_the_noise_is_not_taken_for_a_link_of_full_rank():
    problem, truth = single(
        rician(2, M=32, K=4, T=64, ris_shape=(8, 8), phases="random", inverse_noise_db=60)
    )
    result = Joint()(problem._replace(H_bar=None, noise_var=None))
    assert result.noise_var.tolist() == pytest.approx([1e-6] * 2, rel=0.15)
    assert risnet.score(result.means, truth)["cascade"].max() < 2
    assert not risnet.judge(problem._replace(H_bar=None, noise_var=None), result).trusted.any()
