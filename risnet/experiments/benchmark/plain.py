"""Algorithm 1 with adaptive damping as one would first write it: NumPy, one problem at a time.

It is the benchmark's baseline, and a test holds it to the same iterates as the estimator.
"""

import numpy as np
from scipy.special import expit, xlogy

from risnet.estimators.message_passing.damping import ADAPTIVE_RANGE, GROWTH, SHRINKAGE, WINDOW

Arrays = dict[str, np.ndarray]


def _denoise(r: np.ndarray, v: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Mean, variance and KL divergence under a Bernoulli-Gaussian prior with tau = 1."""
    slab_mean, slab_var = r / (1 + v), v / (1 + v)
    power = np.abs(slab_mean) ** 2
    active = expit(np.log(rate / (1 - rate) * slab_var) + power / slab_var)
    kl = active * (slab_var + power - 1 - np.log(slab_var))
    kl += xlogy(active, active / rate) + xlogy(1 - active, (1 - active) / (1 - rate))
    return active * slab_mean, active * (slab_var + (1 - active) * power), float(kl.sum())


def plain_algorithm1(
    Y: np.ndarray, X: np.ndarray, H_0: np.ndarray, A_B: np.ndarray, R: np.ndarray, start: np.ndarray,
    noise: float, lambda_S: float, lambda_G: float, iterations: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """S (M', L') and G (L', K) of one normalised problem after `iterations`, from S = `start`."""
    X2, A2, R2 = np.abs(X) ** 2, np.abs(A_B) ** 2, np.abs(R) ** 2
    Z0, G0 = np.zeros((len(Y), len(X)), Y.dtype), np.zeros((len(R), len(X)), Y.dtype)
    old: Arrays = {
        "s": start,
        "g": G0,
        "z": Z0,
        "w": H_0 + A_B @ start @ R,
        "gamma": 0 * Y,
        "xi": Z0,
        "alpha": 0 * H_0,
    }
    old |= {f"v_{name}": np.ones_like(old[name].real) for name in "sgzw"}
    new: Arrays = {}
    costs: list[float] = []
    step = ADAPTIVE_RANGE[0]

    def damped(name: str, value: np.ndarray) -> np.ndarray:
        new[name] = old[name] + step * (value - old[name]) if costs else value
        return new[name]

    for _ in range(iterations):
        new = {}
        s, g, z, w, v_s, v_g, v_z, v_w = (old[prefix + name] for prefix in ("", "v_") for name in "sgzw")
        v_beta = damped("v_beta", v_z @ X2)
        gamma = damped("gamma", (Y - z @ X + v_beta * old["gamma"]) / (v_beta + noise))
        v_e = 1 / (damped("v_gamma", 1 / (v_beta + noise)) @ X2.T)
        e = damped("z_bar", z) + v_e * (gamma @ X.conj().T)

        onsager = np.abs(w) ** 2 @ v_g + v_w @ np.abs(g) ** 2
        v_p = damped("v_p", onsager + v_w @ v_g)
        p = w @ g - old["xi"] * damped("onsager", onsager)
        new["z"] = (v_p * e + v_e * p) / (v_p + v_e)
        damped("v_z", v_p * v_e / (v_p + v_e))
        xi, v_xi = damped("xi", (e - p) / (v_p + v_e)), damped("v_xi", 1 / (v_p + v_e))
        w_bar, g_bar = damped("w_bar", w), damped("g_bar", g)
        v_b = 1 / (np.abs(w_bar.T) ** 2 @ v_xi)
        b = np.clip(1 - v_b * (v_w.T @ v_xi), 0, 1) * g_bar + v_b * (w_bar.conj().T @ xi)
        v_c = 1 / (v_xi @ np.abs(g_bar.T) ** 2 + 1e-15)
        c = np.clip(1 - v_c * (v_xi @ v_g.T), 0, 1) * w_bar + v_c * (xi @ g_bar.conj().T)
        new["g"], v_g, kl_G = _denoise(b, v_b, lambda_G)
        damped("v_g", v_g)

        v_mu = damped("v_mu", A2 @ v_s @ R2)
        mu = H_0 + A_B @ s @ R - v_mu * old["alpha"]
        new["w"] = (v_mu * c + v_c * mu) / (v_mu + v_c)
        damped("v_w", v_mu * v_c / (v_mu + v_c))
        alpha = damped("alpha", (c - mu) / (v_mu + v_c))
        v_d = 1 / (A2.T @ damped("v_alpha", 1 / (v_mu + v_c)) @ R2.T)
        new["s"], v_s, kl_S = _denoise(
            damped("s_bar", s) + v_d * (A_B.conj().T @ alpha @ R.conj().T), v_d, lambda_S
        )
        damped("v_s", v_s)

        cost = kl_G + kl_S + float((np.abs(Y - new["z"] @ X) ** 2 + new["v_z"] @ X2).sum()) / noise
        if step <= ADAPTIVE_RANGE[0] or cost < max(costs):
            old, costs, step = new, [*costs[1 - WINDOW :], cost], min(step * GROWTH, ADAPTIVE_RANGE[1])
        else:
            step = max(step * SHRINKAGE, ADAPTIVE_RANGE[0])
    return old["s"], old["g"]
