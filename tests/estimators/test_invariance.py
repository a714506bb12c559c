"""A draw's result depends neither on its neighbours nor on the units."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from small import distance, prior, rician, single

from risnet import MessagePassing, Structured
from risnet.core.trees import select

ESTIMATORS = {
    "algorithm1": lambda **more: MessagePassing(60, tol=1e-2, **more),
    "em": lambda **more: MessagePassing(30, learn_priors=True, restarts=2, **more),
    "structured": lambda **more: Structured(4, tol=0.5, **more),
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
seeds, exponents = st.integers(0, 1000), st.floats(-7, 7)


@each_estimator
@given(
    seed=seeds,
    order=st.permutations(range(5)),
    kept=st.integers(1, 4),
    chunk=st.integers(1, 3),
    blind=st.booleans(),
)
def test_neighbours(name, seed, order, kept, chunk, blind):
    problem = rician(5, seed).problem
    loudness = torch.logspace(-4, 4, 5, dtype=torch.float64)
    problem = problem._replace(
        Y=problem.Y * loudness[:, None, None], noise_var=None if blind else problem.noise_var * loudness**2
    )
    index = torch.tensor(order[:kept])
    together, apart = (
        select(ESTIMATORS[name]()(problem), index),
        ESTIMATORS[name](chunk=chunk)(select(problem, index)),
    )
    assert torch.equal(apart.iterations, together.iterations)
    for draw in range(kept):
        assert distance(apart.H_UR.mean[draw], together.H_UR.mean[draw]) < 1e-7
        assert distance(apart.H_RB.var[draw], together.H_RB.var[draw]) < 1e-7


@each_estimator
@given(
    seed=seeds,
    link=exponents,
    users=exponents,
    pilots=exponents,
    blind=st.booleans(),
    T=st.sampled_from([4, 9]),
)
def test_physical_units(name, seed, link, users, pilots, blind, T):
    problem = rician(2, seed, T=T).problem
    problem = problem._replace(noise_var=None) if blind else problem
    h, u, x = 10**link, 10**users, 10**pilots
    noise = None if blind else problem.noise_var * (h * u * x) ** 2
    other = problem._replace(
        Y=problem.Y * h * u * x, X=problem.X * x, H_bar=problem.H_bar * h, noise_var=noise
    )
    first, second = ESTIMATORS[name]()(problem), ESTIMATORS[name]()(other)
    for channel, unit in ("H_RB", h), ("H_UR", u):
        assert distance(second.channels[channel].mean / unit, first.channels[channel].mean) < 1e-6
        assert distance(second.channels[channel].var / unit**2, first.channels[channel].var) < 1e-6


@given(seed=seeds, link=exponents, users=exponents, with_taus=st.booleans())
def test_angular_units(seed, link, users, with_taus):
    problem, s, g = prior(2, seed).problem, 10**link, 10**users
    other = problem._replace(
        Y=problem.Y * s * g, H_0=problem.H_0 * s, noise_var=problem.noise_var * (s * g) ** 2,
        tau_S=problem.tau_S * s**2, tau_G=problem.tau_G * g**2,
    )  # fmt: skip
    if not with_taus:
        problem, other = (p._replace(tau_S=None, tau_G=None) for p in (problem, other))
    first, second = MessagePassing(40)(problem), MessagePassing(40)(other)
    assert (
        distance(second.S.mean / s, first.S.mean) < 1e-7 and distance(second.G.mean / g, first.G.mean) < 1e-7
    )


@each_estimator
def test_single_precision_survives_units_whose_squares_underflow(name):
    problem = single(rician().problem)
    tiny = problem._replace(
        Y=problem.Y * 2.0**-70, X=problem.X * 2.0**-70, noise_var=problem.noise_var * 2.0**-140
    )
    assert distance(ESTIMATORS[name]()(tiny).means, ESTIMATORS[name]()(problem).means) < 1e-5
