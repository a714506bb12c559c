import numpy as np
import pytest
from reference import posterior

from risnet import InputError, replica_bound, shortest_pilot_length
from risnet.theory.replica import scalar_mmse

FIG5 = {
    "K": 40,
    "M": 51,
    "M_grid": 64,
    "T": 60,
    "L_grid": 20,
    "lambda_S": 0.05,
    "lambda_G": 0.1,
    "noise_var": 100.0,
}
TABLE4 = {
    "K": 100,
    "M": [128, 100],
    "M_grid": [160, 125],
    "L_grid": [50, 100],
    "lambda_S": 0.05,
    "lambda_G": 0.1,
    "noise_var": 0,
}


@pytest.mark.parametrize(("precision", "rate", "tau"), [(0.3, 0.1, 4.0), (20.0, 0.05, 0.3), (1e4, 0.5, 2.5)])
def test_scalar_mmse_agrees_with_monte_carlo(precision, rate, tau):
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 1_000_000, 2)).view(complex)[..., 0] / np.sqrt(2)
    x = x * np.sqrt(tau) * (rng.random(len(x)) < rate)
    mean, _, _ = posterior(x + noise / np.sqrt(precision), 1 / precision, rate, tau)
    assert scalar_mmse(*map(np.array, (precision, rate, tau))) == pytest.approx(
        np.mean(np.abs(mean - x) ** 2), rel=0.02
    )


def test_scalar_mmse_limits():
    found = scalar_mmse(np.array([0, 3, 1e20]), np.array([0.1, 1, 0.1]), np.array([2.0, 2, 2]))
    assert found / [0.2, 2 / 7, 1e-21] == pytest.approx(1)


def test_a_published_point():
    bound = replica_bound(**FIG5)
    assert 10 * np.log10([bound.mse_S, bound.mse_G]) == pytest.approx([-14.2349, -22.4447], abs=0.01)
    assert bound.converged and not replica_bound(**FIG5, max_iterations=2).converged


def test_overcomplete_bound_solves_the_papers_equations_in_overlaps():
    K, M, M_grid, T, L_grid, L, noise, tau_S, tau_G, tau_H0, tau_X = (
        40,
        51,
        64,
        60,
        28,
        20,
        30,
        2,
        0.5,
        1.5,
        0.7,
    )
    Q_S, Q_G, ratio = 0.05 * tau_S, 0.1 * tau_G, L_grid / L * M_grid / M
    Q_W = ratio * Q_S + tau_H0
    Q_Z, m_Z, m_W, m_G, m_S = L_grid * Q_W * Q_G, 0, tau_H0, 1e-9, 0
    for _ in range(500):
        tilde_Z = T * tau_X / (noise + K * tau_X * (Q_Z - m_Z))
        gap_Z, gap_W = Q_Z - L_grid * m_W * m_G, Q_W - tau_H0 - ratio * m_S
        tilde_W, tilde_G = K * m_G / (1 / tilde_Z + gap_Z), M * m_W / (1 / tilde_Z + gap_Z)
        m_Z, m_W = Q_Z - gap_Z / (1 + tilde_Z * gap_Z), Q_W - gap_W / (1 + tilde_W * gap_W)
        m_G = Q_G - scalar_mmse(*map(np.array, (tilde_G, 0.1, tau_G)))
        m_S = Q_S - scalar_mmse(*map(np.array, (L_grid / L / (1 / tilde_W + gap_W), 0.05, tau_S)))
    bound = replica_bound(
        **{**FIG5, "L_grid": L_grid, "noise_var": noise},
        L=L,
        tau_S=tau_S,
        tau_G=tau_G,
        tau_H0=tau_H0,
        tau_X=tau_X,
    )
    assert [bound.mse_S, bound.mse_G] == pytest.approx([Q_S - m_S, Q_G - m_G], rel=1e-6)


@pytest.mark.parametrize(("start", "lengths"), [("uninformed", [11, 26]), ("informed", [8, 17])])
def test_table4(start, lengths):
    assert shortest_pilot_length(target_mse=1e-5, start=start, **TABLE4).tolist() == lengths


def test_arrays_broadcast_and_errors_keep_falling_far_below_minus_70_db():
    bound = replica_bound(**{**FIG5, "T": [[50], [60]], "noise_var": [1e-8, 1e-10, 100.0]})
    assert bound.mse_G.shape == (2, 3) and bound.mse_G[1, 2] == pytest.approx(replica_bound(**FIG5).mse_G)
    assert bound.mse_G[:, 0] / bound.mse_G[:, 1] == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize(
    "changes", [{"T": 0}, {"lambda_S": 1.5}, {"noise_var": [1, np.nan]}, {"M_grid": 3}, {"K": "many"}]
)
def test_bad_parameters_are_named(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        replica_bound(**{**FIG5, **changes})


def test_the_command(command, tmp_path):
    assert "-14.2349" in command("replica")
    command(
        "replica",
        "K=100",
        "M=128",
        "M_grid=160",
        "L_grid=50",
        "noise_var=[0,1e9]",
        "target_db=-50",
        "output=t.csv",
    )
    assert (tmp_path / "t.csv").read_text() == "noise_var,shortest_T\n0,11\n1000000000.0,unreachable\n"
