"""The equations of the paper's Appendix B, one by one, in NumPy. It imports nothing from risnet.

Comments give the paper's LaTeX labels. Damping and the clipped factors are as in docs/algorithm.md.
"""

from types import SimpleNamespace

import numpy as np

# Stands in for the infinite v_c of the first iteration, where g = 0.
HUGE = 1e60


def sq(x):
    return np.abs(x) ** 2


def posterior(r, v, rate, tau):
    """Moments of prior(x) CN(x; r, v) by Bayes' rule, and KL(posterior, prior) from its normaliser."""
    log_zero = np.log(1 - rate) - np.log(v) - sq(r) / v
    log_slab = np.log(rate) - np.log(v + tau) - sq(r) / (v + tau)
    log_normaliser = np.logaddexp(log_zero, log_slab)
    slab = np.exp(log_slab - log_normaliser)
    mean = slab * r * tau / (tau + v)
    variance = slab * (tau * v / (tau + v) + sq(r * tau / (tau + v))) - sq(mean)
    expected_log_likelihood = -np.log(v) - (sq(r - mean) + variance) / v
    return mean, variance, np.sum(expected_log_likelihood - log_normaliser)


def iterate(p, old, t):
    """One iteration with step t. `p` holds the problem; `old` is the last accepted iterate."""
    new = SimpleNamespace()

    def keep(name, value):
        before = getattr(old, name, value)
        setattr(new, name, value if t == 1 else before + t * (value - before))
        return getattr(new, name)

    v_beta = keep("v_beta", np.einsum("mk,kt->mt", old.v_z, sq(p.X)))  # temp52
    beta = np.einsum("mk,kt->mt", old.z, p.X) - v_beta * old.gamma
    v_gamma = keep("v_gamma", 1 / (v_beta + p.tau_N))  # temp51
    gamma = keep("gamma", (p.Y - beta) / (v_beta + p.tau_N))
    v_e = 1 / np.einsum("mt,kt->mk", v_gamma, sq(p.X))
    e = keep("z_copy", old.z) + v_e * np.einsum("kt,mt->mk", p.X.conj(), gamma)

    crossed = np.einsum("ml,lk->mk", sq(old.w), old.v_g) + np.einsum("ml,lk->mk", old.v_w, sq(old.g))
    v_p = keep("v_p", crossed + np.einsum("ml,lk->mk", old.v_w, old.v_g))  # vp
    p_hat = np.einsum("ml,lk->mk", old.w, old.g) - old.xi * keep("crossed", crossed)  # ph
    v_z = v_p * v_e / (v_p + v_e)  # vz1
    new.z = (v_p * e + p_hat * v_e) / (v_p + v_e)  # vz
    keep("v_z", v_z)
    v_xi = keep("v_xi", (v_p - v_z) / v_p**2)  # temp57
    xi = keep("xi", (new.z - p_hat) / v_p)

    w, g = keep("w_copy", old.w), keep("g_copy", old.g)
    v_b = 1 / np.einsum("ml,mk->lk", sq(w), v_xi)  # vb
    b = np.clip(1 - v_b * np.einsum("ml,mk->lk", old.v_w, v_xi), 0, 1) * g  # bh
    b = b + v_b * np.einsum("ml,mk->lk", w.conj(), xi)
    new.g, v_g, kl_G = posterior(b, v_b, p.lambda_G, p.tau_G)  # uupdate
    keep("v_g", v_g)

    v_c = 1 / np.maximum(np.einsum("lk,mk->ml", sq(g), v_xi), 1 / HUGE)  # vc
    c = np.clip(1 - v_c * np.einsum("lk,mk->ml", old.v_g, v_xi), 0, 1) * w  # ch
    c = c + v_c * np.einsum("lk,mk->ml", g.conj(), xi)
    v_mu = keep("v_mu", np.einsum("ma,ab,bl->ml", sq(p.A_B), old.v_s, sq(p.R)))  # vmu
    mu = np.einsum("ma,ab,bl->ml", p.A_B, old.s, p.R) - v_mu * old.alpha  # muh
    keep("v_w", v_mu * v_c / (v_mu + v_c))  # wupdate
    new.w = (v_mu * c + v_c * mu + v_c * p.H_0) / (v_mu + v_c)

    v_alpha = keep("v_alpha", 1 / (v_mu + v_c))  # va
    alpha = keep("alpha", (c - p.H_0 - mu) / (v_mu + v_c))  # alphah
    v_d = 1 / np.einsum("ma,ml,bl->ab", sq(p.A_B), v_alpha, sq(p.R))  # vd
    d = keep("s_copy", old.s) + v_d * np.einsum("ma,ml,bl->ab", p.A_B.conj(), alpha, p.R.conj())  # dh
    new.s, v_s, kl_S = posterior(d, v_d, p.lambda_S, p.tau_S)  # rupdate
    keep("v_s", v_s)

    return new, kl_G + kl_S + np.sum(sq(p.Y - new.z @ p.X) + new.v_z @ sq(p.X)) / p.tau_N


def algorithm1(problem, start, iterations, step=None):
    """Each iteration's accepted iterate, and the number of rejections. `step` None is adaptive."""
    p = SimpleNamespace(**problem)
    (M, T), K, L = p.Y.shape, len(p.X), len(p.R)
    current = SimpleNamespace(
        s=start, w=p.H_0 + p.A_B @ start @ p.R, g=np.zeros((L, K)), z=np.zeros((M, K)),
        gamma=np.zeros((M, T)), xi=np.zeros((M, K)), alpha=np.zeros((M, L)),
        v_s=np.ones(start.shape), v_g=np.ones((L, K)), v_w=np.ones((M, L)), v_z=np.ones((M, K)),
    )  # fmt: skip
    t, accepted, iterates = step or 0.05, [], []
    for i in range(iterations):
        proposal, cost = iterate(p, current, 1 if i == 0 else t)
        if step is not None or t == 0.05 or cost < max(accepted[-11:]):
            current = proposal
            accepted.append(cost)
            t = step or min(1.1 * t, 0.5)
        else:
            t = max(t / 2, 0.05)
        iterates.append(current)
    return iterates, iterations - len(accepted)
