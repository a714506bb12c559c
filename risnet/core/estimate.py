"""What an estimator returns. Every tensor has a leading axis of B draws."""

from typing import NamedTuple

from torch import Tensor


class Gaussian(NamedTuple):
    """A posterior mean (complex) and the variance of each of its entries (real, same shape)."""

    mean: Tensor
    var: Tensor


class Estimate(NamedTuple):
    """An estimator's answer, in the units of the problem.

    Attributes:
        channels: H_RB (B, M, L) and H_UR (B, L, K), or S (B, M', L') and G (B, L', K). Some
            estimators add H_direct (B, M, K), or each user's cascade (B, M, L, K).
        converged: (B,) whether the stopping rule was met.
        iterations: (B,) layers run.
        diverged: (B,) whether the iteration blew up, so that an earlier iterate is returned.
        noise_var: (B,) the noise variance that was given or estimated.
        predicted_nmse: (B,) per channel, linear, from estimators with calibrated error bars.
        history: the means after each layer, (B, layers, ...) per channel, if asked for.
    """

    channels: dict[str, Gaussian]
    converged: Tensor
    iterations: Tensor
    diverged: Tensor | None = None
    noise_var: Tensor | None = None
    predicted_nmse: dict[str, Tensor] | None = None
    history: dict[str, Tensor] | None = None

    @property
    def means(self) -> dict[str, Tensor]:
        return {name: channel.mean for name, channel in self.channels.items()}

    @property
    def H_RB(self) -> Gaussian:
        return self.channels["H_RB"]

    @property
    def H_UR(self) -> Gaussian:
        return self.channels["H_UR"]

    @property
    def H_direct(self) -> Gaussian:
        return self.channels["H_direct"]

    @property
    def S(self) -> Gaussian:
        return self.channels["S"]

    @property
    def G(self) -> Gaussian:
        return self.channels["G"]
