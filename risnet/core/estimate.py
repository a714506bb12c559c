"""What an estimator returns. Every tensor has a leading axis of B draws."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.band import Band
from risnet.core.faults import Faults
from risnet.core.reasons import Reason
from risnet.core.records import Extended, holding
from risnet.core.trees import destination, move


class Gaussian(NamedTuple):
    """The estimate of one channel.

    Attributes:
        mean: the posterior mean, complex.
        var: the variance of each of its entries, real and of the same shape. NaN if the estimator has none.
    """

    mean: Tensor
    var: Tensor


class _Items(NamedTuple):
    channels: dict[str, Gaussian]
    converged: Tensor
    iterations: Tensor
    diverged: Tensor | None = None
    noise_var: Tensor | None = None
    predicted_nmse: dict[str, Tensor] | None = None
    history: dict[str, Tensor] | None = None


class Estimate(Extended, _Items):  # type: ignore[misc]
    """An estimator's answer, in the units of the problem. It unpacks into its first seven attributes.

    Attributes:
        channels: H_RB (B, M, L) and H_UR (B, L, K), or S (B, M', L') and G (B, L', K). Some
            estimators add H_direct (B, M, K), or each user's cascade (B, M, L, K).
        converged: (B,) whether the stopping rule was met.
        iterations: (B,) layers run.
        diverged: (B,) whether the iteration blew up, so that an earlier iterate is returned.
        noise_var: (B,) the noise variance that was given or estimated.
        predicted_nmse: (B,) per channel, linear, from estimators with calibrated error bars.
        history: the means after each layer, (B, layers, ...) per channel, if asked for.
        verdict: (B,) the codes behind `trusted` and `reason`, from `risnet.estimate` or `risnet.judge`.
        noise_seen: (B,) the noise that Y showed apart from any signal, if the estimator looked; -1 if none.
        subcarriers: those of a wideband problem. The channels then have an axis F before their last two.
        held_out_ratio: (B,) the error in slots that the fit had not seen, over what it expected there. It is
            0 for a draw that was not `tested`, and None from an estimator that has no such test.
        faults: what the estimator found wrong with the radio, if it looks for that.
        factored: whether H_RB and H_UR are only the rank-one factors of a cascade that was estimated alone.
    """

    verdict: Tensor | None = None
    noise_seen: Tensor | None = None
    subcarriers: Band | None = None
    held_out_ratio: Tensor | None = None
    faults: Faults | None = None
    factored: bool = False

    def __new__(
        cls,
        channels: dict[str, Gaussian],
        converged: Tensor,
        iterations: Tensor,
        diverged: Tensor | None = None,
        noise_var: Tensor | None = None,
        predicted_nmse: dict[str, Tensor] | None = None,
        history: dict[str, Tensor] | None = None,
        *,
        verdict: Tensor | None = None,
        noise_seen: Tensor | None = None,
        subcarriers: Band | None = None,
        held_out_ratio: Tensor | None = None,
        faults: Faults | None = None,
        factored: bool = False,
    ) -> Self:
        held = {"subcarriers": subcarriers, "factored": factored or None}
        kind = holding(cls, **{name: value for name, value in held.items() if value is not None})
        estimate = kind._make((channels, converged, iterations, diverged, noise_var, predicted_nmse, history))
        named = {
            "verdict": verdict,
            "noise_seen": noise_seen,
            "held_out_ratio": held_out_ratio,
            "faults": faults,
        }
        vars(estimate).update({name: value for name, value in named.items() if value is not None})
        return estimate

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As `Problem.to`. Lightning's moves call it."""
        device, dtype = destination(self, *arguments, **options)
        return move(self if dtype is None else self.in_precision(dtype), device)

    def in_precision(self, dtype: torch.dtype) -> Self:
        """With its channels and its history in the precision of the complex `dtype`."""
        channels = {
            name: Gaussian(mean, var.to(dtype.to_real())) for name, (mean, var) in self.channels.items()
        }
        return move(self._replace(channels=channels), dtype=dtype)

    def _codes(self) -> Tensor:
        if self.verdict is None:
            raise AttributeError("this estimate is not judged yet: risnet.judge(problem, estimate, module)")
        return self.verdict

    @property
    def trusted(self) -> Tensor:
        """(B,) whether the estimate is of use, and any error that it predicts can be believed."""
        return self._codes() == Reason.NONE

    @property
    def tested(self) -> Tensor:
        """(B,) whether held-out slots have tested the prediction. If not, the verdict rests on the model."""
        return torch.zeros_like(self.converged) if self.held_out_ratio is None else self.held_out_ratio > 0

    @property
    def reason(self) -> list[str] | str:
        """For each draw, or for the only one, why it is not trusted. It is empty if it is."""
        codes = self._codes().tolist()
        return [Reason(code).text for code in codes] if isinstance(codes, list) else Reason(codes).text

    @property
    def means(self) -> dict[str, Tensor]:
        """Each channel's mean by name, as `score` takes them."""
        return {name: channel.mean for name, channel in self.channels.items()}

    @property
    def H_RB(self) -> Gaussian:
        """RIS to base station, (B, M, L)."""
        return self.channels["H_RB"]

    @property
    def H_UR(self) -> Gaussian:
        """Users to RIS, (B, L, K)."""
        return self.channels["H_UR"]

    @property
    def H_direct(self) -> Gaussian:
        """Users to base station, (B, M, K), from estimators that look for it."""
        return self.channels["H_direct"]

    @property
    def S(self) -> Gaussian:
        """The angular fast part of H_RB, (B, M', L'), of an angular problem."""
        return self.channels["S"]

    @property
    def G(self) -> Gaussian:
        """The angular channels of the users, (B, L', K), of an angular problem."""
        return self.channels["G"]
