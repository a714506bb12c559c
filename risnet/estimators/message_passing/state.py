"""What Algorithm 1's iteration reads and writes, in the layout of `planes`.

Names follow the paper's Appendix B. A `_bar` is the damped copy of a mean.
"""

from typing import NamedTuple

from torch import Tensor

from risnet.estimators.message_passing.bases import Bases
from risnet.estimators.message_passing.planes import times
from risnet.estimators.message_passing.priors import Prior


class Model(NamedTuple):
    """What stays fixed while a normalised problem is iterated.

    Attributes:
        Y: (B, M, 2, T).  X: (B|1, 2K, 2T) block.  X_power: (B|1, K, T).  H_0: (B, M, 2, L').
        least_noise: (B, 1, 1, 1) the noise variance that rounding alone amounts to.
        learn_noise, learn_priors: whether EM updates them.
    """

    Y: Tensor
    X: Tensor
    X_power: Tensor
    H_0: Tensor
    bases: Bases
    least_noise: Tensor
    learn_noise: bool
    learn_priors: bool


class Output(NamedTuple):
    """s (B, M', 2, L') and g (B, L', 2, K), with their variances."""

    s: Tensor
    v_s: Tensor
    g: Tensor
    v_g: Tensor


class Pilots(NamedTuple):
    """The memory of Y = Z X + N: v_beta, gamma and v_gamma are M x T, and z_bar is M x K."""

    v_beta: Tensor
    gamma: Tensor
    v_gamma: Tensor
    z_bar: Tensor


class Product(NamedTuple):
    """The memory of Z = W G, all M x K. v_onsager is the sum that multiplies xi in (56b)."""

    v_p: Tensor
    v_onsager: Tensor
    xi: Tensor
    v_xi: Tensor
    z: Tensor
    v_z: Tensor


class Calibration(NamedTuple):
    """The memory of W = H_0 + A_B S R, all M x L'."""

    v_mu: Tensor
    alpha: Tensor
    v_alpha: Tensor
    w: Tensor
    v_w: Tensor


class State(NamedTuple):
    """All that one iteration hands to the next.

    Attributes:
        residual, v_zx: Y - z X and v_z |X|^2, M x T. They serve this cost and the next (50).
        noise, prior_S, prior_G: per draw.
    """

    output: Output
    pilots: Pilots
    product: Product
    calibration: Calibration
    w_bar: Tensor
    g_bar: Tensor
    s_bar: Tensor
    residual: Tensor
    v_zx: Tensor
    noise: Tensor
    prior_S: Prior
    prior_G: Prior


class Steps(NamedTuple):
    """The damping step of each stage, (B, 1, 1, 1)."""

    pilots: Tensor
    bilinear: Tensor
    calibration: Tensor


class Gains(NamedTuple):
    """Learned factors on single terms, (B, 1, 1, 1). Algorithm 1 has None, which stands for 1."""

    odds_S: Tensor | None = None
    tau_S: Tensor | None = None
    odds_G: Tensor | None = None
    tau_G: Tensor | None = None
    noise: Tensor | None = None
    onsager_beta: Tensor | None = None
    onsager_p: Tensor | None = None
    onsager_mu: Tensor | None = None
    onsager_b: Tensor | None = None
    onsager_c: Tensor | None = None
    innovation_b: Tensor | None = None
    innovation_c: Tensor | None = None
    innovation_d: Tensor | None = None
    v_g: Tensor | None = None
    v_w: Tensor | None = None
    v_s: Tensor | None = None


def initial_state(model: Model, s: Tensor, noise: Tensor, prior_S: Prior, prior_G: Prior) -> State:
    """The paper's initialisation around the random start s (B, M', 2, L')."""
    (B, M, _, T), K, L = model.Y.shape, model.X_power.shape[1], s.shape[3]

    def zeros(rows: int, columns: int) -> Tensor:
        return s.new_zeros(B, rows, 2, columns)

    def ones(rows: int, columns: int) -> Tensor:
        return s.new_ones(B, rows, 1, columns)

    w, v_mu = model.H_0 + model.bases.apply(s), ones(model.bases.A_B_power.shape[1], L)
    return State(
        output=Output(s=s, v_s=ones(s.shape[1], L), g=zeros(L, K), v_g=ones(L, K)),
        pilots=Pilots(v_beta=ones(M, T), gamma=zeros(M, T), v_gamma=ones(M, T), z_bar=zeros(M, K)),
        product=Product(
            v_p=ones(M, K),
            v_onsager=ones(M, K),
            xi=zeros(M, K),
            v_xi=ones(M, K),
            z=zeros(M, K),
            v_z=ones(M, K),
        ),
        calibration=Calibration(v_mu=v_mu, alpha=zeros(M, L), v_alpha=ones(M, L), w=w, v_w=ones(M, L)),
        w_bar=w.clone(),
        g_bar=zeros(L, K),
        s_bar=s.clone(),
        residual=model.Y.clone(),
        v_zx=times(ones(M, K), model.X_power),
        noise=noise,
        prior_S=prior_S,
        prior_G=prior_G,
    )
