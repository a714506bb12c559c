"""The replica bound of the paper's Section V, for arrays of parameters."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from risnet.core.errors import InputError, check_choice, check_count, check_number
from risnet.core.limits import check_size

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# Errors relative to the prior's power: where the informed start begins, and what counts as zero.
_NEAR_TRUTH, _ZERO = 1e-12, 1e-25
_LONGEST_PILOTS = 2**20


class ReplicaBound(NamedTuple):
    """Linear mean squared errors per entry, in the broadcast shape of the parameters."""

    mse_S: np.ndarray
    mse_G: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


def scalar_mmse(precision: np.ndarray, rate: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """MMSE of a Bernoulli-Gaussian(rate, tau) entry in complex Gaussian noise of that precision.

    It is rate tau (1 + snr I) / (1 + snr), where I integrates t exp(-t) times the posterior
    probability of a zero. That probability drops at one radius, where the quadrature is split.
    """
    snr = np.maximum(precision * tau, 1e-300)
    threshold = np.log1p(snr) - logit(np.minimum(rate, 1 - 1e-16))
    split = np.minimum(np.maximum(threshold, 0), 30 * snr) / snr
    integral = 0
    for start, length in (0 * split, split), (split, 30 / (1 + snr)):
        t = start[..., None] + length[..., None] * (_NODES + 1) / 2
        integral += (
            length / 2 * ((t * np.exp(-t) * expit(threshold[..., None] - snr[..., None] * t)) @ _WEIGHTS)
        )
    return rate * tau * (1 + snr * integral) / (1 + snr)


def _update(p: dict[str, np.ndarray], errors: np.ndarray) -> np.ndarray:
    """One pass through the fixed-point equations, on the errors (3, n) of S, G and W.

    The paper iterates overlaps m = Q - error, a difference that cancels below about -70 dB.
    """
    e_S, e_G, e_W = errors
    excess = p["L_grid"] / p["L"]
    spread = excess * p["M_grid"] / p["M"]
    Q_G = p["lambda_G"] * p["tau_G"]
    m_W = spread * p["lambda_S"] * p["tau_S"] + p["tau_H0"] - e_W
    prior_Z = p["L_grid"] * (e_W * Q_G + m_W * e_G)
    # The pilots' variance v solves v = noise + (K / T) v prior_Z / (v + prior_Z).
    noise = p["noise_var"] / (p["T"] * p["tau_X"])
    b = prior_Z * (1 - p["K"] / p["T"]) - noise
    root = np.sqrt(b**2 + 4 * noise * prior_Z) + np.abs(b)
    effective = prior_Z + np.where(b > 0, 2 * noise * prior_Z / np.maximum(root, 1e-300), root / 2)

    e_G = scalar_mmse(p["M"] * m_W / effective, p["lambda_G"], p["tau_G"])
    precision_W = p["K"] * np.maximum(Q_G - e_G, 0) / effective
    e_S = scalar_mmse(excess * precision_W / (1 + precision_W * spread * e_S), p["lambda_S"], p["tau_S"])
    return np.stack((e_S, e_G, spread * e_S / (1 + precision_W * spread * e_S)))


def _checked(parameters: dict[str, ArrayLike]) -> dict[str, np.ndarray]:
    arrays = {}
    for name, value in parameters.items():
        try:
            array = arrays[name] = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an array of numbers, not {value!r}") from None
        limits: tuple[float, float, str] = (0, np.inf, "[)" if name == "noise_var" else "()")
        if array.size == 0:
            raise InputError(f"{name} is empty")
        for extreme in array.min(), array.max():
            check_number(name, float(extreme), *((0, 1, "(]") if name.startswith("lambda") else limits))
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(f"these shapes do not broadcast: {shapes}") from None
    check_size("the replica bound", 1000 * np.prod(shape, dtype=float))
    for fine, coarse in ("M_grid", "M"), ("L_grid", "L"):
        if (arrays[fine] < arrays[coarse]).any():
            raise InputError(f"{fine} must be at least {coarse}")
    return {name: np.broadcast_to(array, shape) for name, array in arrays.items()}


def replica_bound(
    *,
    K: ArrayLike,
    M: ArrayLike,
    M_grid: ArrayLike,
    T: ArrayLike,
    L_grid: ArrayLike,
    lambda_S: ArrayLike,
    lambda_G: ArrayLike,
    noise_var: ArrayLike,
    L: ArrayLike | None = None,
    tau_S: ArrayLike = 1.0,
    tau_G: ArrayLike = 1.0,
    tau_H0: ArrayLike = 1.0,
    tau_X: ArrayLike = 1.0,
    start: str = "uninformed",
    tol: float = 1e-9,
    max_iterations: int = 20_000,
) -> ReplicaBound:
    """The paper's large-system errors of S and G on its prior model. All parameters broadcast.

    Args:
        K, M, T: users, antennas and pilot slots.
        M_grid, L_grid: M' and L', the points of the angular grids.
        lambda_S, lambda_G: the share of non-zero entries in S and in G.
        noise_var: linear, per complex entry of Y.
        L: the number of RIS elements, if it is below L' (an over-complete grid).
        tau_S, tau_G: the variance of the non-zero entries.
        tau_H0, tau_X: the variance of the entries of H_0 and of the pilots.
        start: "uninformed" starts from nothing known, as message passing does. "informed" starts
            next to the truth, and can end at a lower fixed point that message passing misses.
        tol: stop once no error changes by more than this share.
        max_iterations: or after so many passes through the fixed-point equations.

    Returns:
        A named tuple of the NumPy arrays `mse_S` and `mse_G` (linear, per entry), `converged` and
        `iterations`.
    """
    check_choice("start", start, ("uninformed", "informed"))
    check_number("tol", tol)
    given = _checked({
        "K": K, "M": M, "M_grid": M_grid, "T": T, "L_grid": L_grid, "L": L_grid if L is None else L,
        "lambda_S": lambda_S, "lambda_G": lambda_G, "noise_var": noise_var,
        "tau_S": tau_S, "tau_G": tau_G, "tau_H0": tau_H0, "tau_X": tau_X,
    })  # fmt: skip
    p = {name: array.ravel() for name, array in given.items()}
    Q_S = p["lambda_S"] * p["tau_S"]
    powers = np.stack((Q_S, p["lambda_G"] * p["tau_G"], Q_S * p["L_grid"] * p["M_grid"] / (p["L"] * p["M"])))
    errors = powers * (1 if start == "uninformed" else _NEAR_TRUTH)
    iterations, running = np.zeros(len(Q_S), int), np.arange(len(Q_S))
    for _ in range(check_count("max_iterations", max_iterations)):
        old = errors[:, running]
        new = np.maximum(
            _update({name: x[running] for name, x in p.items()}, old), _ZERO * powers[:, running]
        )
        errors[:, running] = new
        iterations[running] += 1
        running = running[(np.abs(new - old) > tol * new).any(0)]
        if len(running) == 0:
            break
    converged = ~np.isin(np.arange(len(Q_S)), running)
    return ReplicaBound(
        *(x.reshape(given["K"].shape)[()] for x in (errors[0], errors[1], converged, iterations))
    )


def shortest_pilot_length(*, target_mse: ArrayLike, **parameters: Any) -> np.ndarray:
    """The least whole T at which the bound puts both errors at or below `target_mse` (linear).

    `parameters` are those of `replica_bound`, without T. The result is inf where no T up to 2^20 does.
    """
    target = np.asarray(target_mse, dtype=float)
    check_number("target_mse", float(target.min()), ends="()")

    def reaches(T: ArrayLike) -> np.ndarray:
        bound = replica_bound(T=T, **parameters)
        return np.maximum(bound.mse_S, bound.mse_G) <= target

    possible = reaches(_LONGEST_PILOTS)
    failing, passing = np.zeros(possible.shape), np.full(possible.shape, float(_LONGEST_PILOTS))
    while (passing - failing > 1).any():
        middle = np.ceil((failing + passing) / 2)
        reached = reaches(middle)
        failing, passing = np.where(reached, failing, middle), np.where(reached, middle, passing)
    return np.where(possible, passing, np.inf)[()]
