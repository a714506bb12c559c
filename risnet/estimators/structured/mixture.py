"""Each user's prior: one, two or more clusters of paths over a white background.

The hypothesis of n clusters keeps the n - 1 found before it, weighs every candidate for the last,
and pays in evidence for the choices already made. The background takes whatever is left, so a
channel that has no clusters at all is served by a plain Gaussian prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import diagonal, hermitian, identity, inverse_and_log_det
from risnet.core.devices import cheapest
from risnet.core.power import abs2
from risnet.estimators.structured.users import Message

LEAST_BACKGROUND, _FIRST_BACKGROUND = 1e-4, 0.2
# The most that the users' mean power may be, as a multiple of what Y's power suggests.
_MOST_POWER = 3.0
_MOST_TABULATED = 2**20


class Dictionary(NamedTuple):
    """Cluster factors (C, rank, L) and their prior log-probabilities (C,).

    So many `candidates` pass the screening and are weighed exactly, per user and hypothesis.
    `forms` (L L, C) are the clusters' strongest directions as `_packed` outer products, where that is small.
    """

    factors: Tensor
    log_weights: Tensor
    candidates: int
    forms: Tensor | None = None

    def tabulated(self) -> "Dictionary":
        """With `forms` if they are few, which makes the screening a quarter of the work."""
        C, _, L = self.factors.shape
        if C * L**2 > _MOST_TABULATED:
            return self
        return self._replace(forms=_packed(_outer(self.factors[:, :1].mH)).mT.contiguous())

    def strengths(self, precision: Tensor) -> Tensor:
        """(B, K, C) a^H precision a for each cluster's strongest direction a, in single precision."""
        dtype = cheapest(precision)
        if self.forms is not None:
            return _packed(precision) @ self.forms.to(dtype.to_real())
        columns = self.factors[:, 0].to(dtype).mT.contiguous()
        return (precision.to(columns.dtype) @ columns.conj()).mul_(columns).sum(-2).real


class Beliefs(NamedTuple):
    """The parameters of the prior that adapt to a draw.

    Attributes:
        power: (B, K) each user's power per element.
        background: (B, K, N) the share of it that is white, under each of N hypotheses.
        log_weights: (B, 1, N + 1) how common each, and having no cluster, is among the users.
    """

    power: Tensor
    background: Tensor
    log_weights: Tensor

    @staticmethod
    def first(like: Tensor, K: int, hypotheses: int) -> "Beliefs":
        """Unit powers, and no preference. `like` is real, (B,)."""
        B = len(like)
        background = like.new_full((B, K, hypotheses), _FIRST_BACKGROUND)
        return Beliefs(like.new_ones(B, K), background, like.new_zeros(B, 1, hypotheses + 1))


class Posterior(NamedTuple):
    """Per user: mean (B, K, L, 1), covariance (B, K, L, L), and the prior covariance it favours."""

    mean: Tensor
    covariance: Tensor
    prior: Tensor


class _Hypothesis(NamedTuple):
    """The posterior under one hypothesis, and per user (B, K) its log-evidence and statistics.

    `cluster` is the last cluster's covariance at unit power, and `surprise` the KL of its choice.
    `seen` and `freedom` are the background's energy and its degrees of freedom.
    """

    posterior: Posterior
    evidence: Tensor
    cluster: Tensor
    surprise: Tensor
    seen: Tensor
    freedom: Tensor


def _outer(columns: Tensor) -> Tensor:
    return columns @ columns.mH


def _packed(matrix: Tensor) -> Tensor:
    """Hermitian (..., L, L) -> (..., L L) reals, so that the trace of a product is a dot product."""
    return (matrix.real + matrix.imag).flatten(-2).to(cheapest(matrix).to_real())


def _weigh(
    message: Message, dictionary: Dictionary, known: Tensor, white: Tensor, power: Tensor
) -> _Hypothesis:
    """The prior `known` (B, K, L, L) + `white` (B, K) I + one more cluster of `power` (B, K)."""
    eye = identity(known)
    base = known + white[..., None, None] * eye
    # What the message says of the cluster alone, once the base has been integrated out.
    factors, pivots, _ = torch.linalg.lu_factor_ex(eye + base @ message.precision)
    passed = torch.linalg.lu_solve(factors, pivots, eye.expand_as(base))
    precision, weighted = hermitian(message.precision @ passed), passed.mH @ message.weighted
    evidence = (message.weighted.mH @ base @ weighted).real[..., 0, 0]
    evidence = evidence - abs2(factors.diagonal(dim1=-2, dim2=-1)).log().sum(-1) / 2

    # Screen all clusters by their strongest direction, then weigh the best exactly.
    with torch.no_grad():
        gain = 1 + power[..., None] * dictionary.strengths(precision).clamp(min=0)
        score = power[..., None] * abs2(weighted[..., 0] @ dictionary.factors[:, 0].mT) / gain - gain.log()
        chosen = (score + dictionary.log_weights).topk(min(dictionary.candidates, score.shape[2])).indices

    # A candidate is F^H z with z ~ CN(0, power I); F is (B, K, candidates, rank, L).
    F = dictionary.factors[chosen]
    stacked = F.flatten(2, 3)
    image = (stacked @ precision).view(F.shape)
    inner = image @ F.mH
    spread, log_det = inverse_and_log_det(inner + identity(inner) / power[..., None, None, None])
    projected = (stacked @ weighted).view(*F.shape[:4], 1)
    coefficients = spread @ projected
    fit = (projected.conj() * coefficients).real.sum((-2, -1)) - log_det - F.shape[3] * power.log()[..., None]
    joint = fit + dictionary.log_weights[chosen]
    shares = joint.softmax(-1)
    weights = shares[..., None, None]

    means = (coefficients.mH @ F)[..., 0, :]
    mean = (shares[..., None] * means).sum(2, keepdim=True)
    within = stacked.mH @ (weights * spread @ F).flatten(2, 3)
    between = (means - mean).mH @ (shares[..., None] * (means - mean))
    cluster = stacked.mH @ (weights * F).flatten(2, 3)
    posterior = Posterior(
        passed @ mean.mH + base @ weighted,
        hermitian((passed @ (within + between)) @ passed.mH + passed @ base),
        base + cluster * power[..., None, None],
    )
    left_over = abs2(weighted.mH - means @ precision).sum(-1)
    freedom = diagonal(precision).sum(-1) - (precision @ within * precision.mT).real.sum((-2, -1))
    return _Hypothesis(
        posterior,
        evidence + joint.logsumexp(-1),
        cluster,
        (shares * fit).sum(-1) - joint.logsumexp(-1),
        white.square() * (shares * left_over).sum(-1),
        white * freedom.clamp(min=0),
    )


def _without_clusters(message: Message, power: Tensor) -> tuple[Posterior, Tensor]:
    """The posterior and log-evidence (B, K) under a white prior.

    At low SNR no few candidates hold the posterior, and this hypothesis stands for all the rest.
    """
    eye, scale = identity(message.precision), power[..., None, None]
    shrinkage, log_det = inverse_and_log_det(eye + scale * message.precision)
    mean = scale * shrinkage @ message.weighted
    return Posterior(mean, scale * shrinkage, scale * eye), (message.weighted.mH @ mean).real[
        ..., 0, 0
    ] - log_det


def denoise(
    message: Message, dictionary: Dictionary, beliefs: Beliefs, pooling: Tensor
) -> tuple[Posterior, Beliefs]:
    """Each user's posterior under the mixture, and the beliefs refitted to it.

    `pooling` (2,) is how strongly a user's background, and its power, lean on the other users'.
    """
    found = torch.zeros_like(message.precision)
    paid = torch.zeros_like(beliefs.power)
    hypotheses = []
    for count, background in enumerate(beliefs.background.unbind(-1), 1):
        power = beliefs.power / count
        one = _weigh(message, dictionary, found * power[..., None, None], background * beliefs.power, power)
        hypotheses.append(one._replace(evidence=one.evidence - paid))
        found, paid = found + one.cluster, paid + one.surprise

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(one, name) for one in hypotheses], -1)

    plain, evidence = _without_clusters(message, beliefs.power)
    shares = (torch.cat((stacked("evidence"), evidence[..., None]), -1) + beliefs.log_weights).softmax(-1)
    weights = shares.movedim(-1, 0)[..., None, None]
    means, covariances, priors = map(
        torch.stack, zip(*(one.posterior for one in hypotheses), plain, strict=True)
    )
    mean = (weights * means).sum(0)
    covariance = (weights * (covariances + _outer(means - mean))).sum(0)

    seen, freedom = stacked("seen") / beliefs.power[..., None], stacked("freedom")
    common = (seen.sum(1, keepdim=True) + 1e-12) / (freedom.sum(1, keepdim=True) + 1e-12)
    background = ((seen + pooling[0] * common) / (freedom + pooling[0])).clamp(LEAST_BACKGROUND, 1)
    log_weights = (shares.sum(1, keepdim=True) + 0.25).log()
    power = _pooled_power(mean, covariance, pooling[1])
    return Posterior(mean, covariance, (weights * priors).sum(0)), Beliefs(power, background, log_weights)


def _pooled_power(mean: Tensor, covariance: Tensor, pooling: Tensor) -> Tensor:
    """(B, K) powers, drawn toward their geometric mean as far as their doubt exceeds their spread."""
    unknown = diagonal(covariance).mean(-1).clamp(min=0)
    power = abs2(mean).mean((-2, -1)) + unknown + 1e-12
    centred = power.log() - power.log().mean(1, keepdim=True)
    doubt = pooling * unknown / power
    spread = centred.square().mean(1, keepdim=True) + 1e-3
    return power * torch.exp(-centred * doubt / (doubt + spread))


def restrained(beliefs: Beliefs, hold: Tensor) -> Beliefs:
    """`beliefs`, as far from the first ones as `hold` (B|1,) allows, and with powers that Y bears out."""
    power, share = beliefs.power ** hold[:, None], hold[:, None, None]
    return Beliefs(
        power * (_MOST_POWER / power.mean(1, True)).clamp(max=1),
        _FIRST_BACKGROUND * (beliefs.background / _FIRST_BACKGROUND) ** share,
        beliefs.log_weights * share,
    )
