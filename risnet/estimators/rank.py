"""How many dimensions of Y carry signal, and how strong its noise is."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.band import side_by_side
from risnet.core.power import abs2
from risnet.core.trees import where

# Noise stays within these factors of the two edges of the Marchenko-Pastur law.
_TOP_MARGIN, _BOTTOM_MARGIN = 1.08, 0.85
_WIDER = 1.2
# Fewer noise-only dimensions or entries than this cannot be told from weak signal.
_NOISE_DIMENSIONS, _NOISE_ENTRIES = 12, 32
# A first guess is this share of what the smallest eigenvalue allows. The layers soon raise one that is
# too low, but can fail to lower one.
_GUESS = 0.01
# A band's power delay profile has a floor if these two quantiles of it agree as those of noise do.
_QUIET = (0.1, 0.4)
# Up to this many unknowns of a cascade's row, the space that the pilots can reach is worked out.
_SPANNED = 400
# With so few antennas, dropping rows saves little and can lose weak paths.
_FEW_ANTENNAS = 12
# Eigenvalues below this share of the largest are rounding.
_ROUNDING = 1e-13


class Examined(NamedTuple):
    """Y (B, M, T), with or without the pilots' span, and (B,) what its eigenvalues say.

    Attributes:
        slots: the dimensions that Y still has over time.
        rough: the noise is only a guess, and so the rank keeps every dimension.
    """

    Y: Tensor
    slots: Tensor
    rank: Tensor
    noise: Tensor
    rough: Tensor


def top_of_noise(M: int, slots: Tensor) -> Tensor:
    """(B,) the largest eigenvalue of N N^H that is still taken for noise of unit variance."""
    return _TOP_MARGIN * (M**0.5 + slots.double().sqrt()).square()


def slots_in(Y: Tensor, X: Tensor) -> Tensor:
    """(B,) how many slots hold a measurement. Those that were left out have no X and no Y."""
    return ((X != 0).any(1) | (Y != 0).any(1)).sum(1)


def by_peeling(Y: Tensor, slots: Tensor, L: int, antennas: Tensor) -> Examined:
    """Take eigenvalues for signal, from the top, until the rest spread as noise does.

    Y (B, M, T) has (B,) `slots` dimensions over time, and `antennas` across.
    """
    M, columns = antennas[:, None], slots[:, None].double()
    values, index = eigen(Y @ Y.mH)[0].flip(-1), torch.arange(Y.shape[1], device=Y.device)
    most = slots[:, None].clamp(max=M).clamp(min=1)
    sides, smallest = (
        ((M - index).double().clamp(min=1), (columns - index).clamp(min=1)),
        values.gather(1, most - 1),
    )
    rest = values.flip(-1).cumsum(-1).flip(-1) / (sides[0] * sides[1])
    top, bottom = (rest * (sides[0].sqrt() + sign * sides[1].sqrt()).square() for sign in (1, -1))
    # The weak end of a signal of full rank can pass for noise at the top, but reaches further down.
    flat = (values <= _TOP_MARGIN * top) & (smallest >= _BOTTOM_MARGIN * bottom)
    last = flat | (values <= _ROUNDING * values[:, :1]) | (index >= (most - 1).clamp(max=L))
    rank = last.long().argmax(-1, keepdim=True)

    # The noise of a nearly square matrix spreads as widely as a signal, and shows only beside a low rank.
    longest, left = columns.clamp(min=M), most - rank
    measured = (left >= _NOISE_DIMENSIONS) & (left >= most * torch.where(longest >= 3 * most, 1 / 3, 3 / 4))
    # All may be noise, unless a link with independent entries would spread hardly more.
    spread = ((1 + (M / columns + M / L).sqrt()) / (1 + (M / columns).sqrt())).square()
    measured = (measured & ((rank > 0) | (spread > _WIDER))) | (
        (rank == L) & ((M - L) * (columns - L) >= _NOISE_ENTRIES)
    )
    guess = _GUESS * smallest / (longest.sqrt() - (most - 1).double().sqrt()).square()
    noise = torch.where(measured, rest.gather(1, rank), guess)
    return Examined(
        Y, slots, torch.where(measured, rank.clamp(min=1), most)[:, 0], noise[:, 0], ~measured[:, 0]
    )


def _beyond_the_pilots(Y: Tensor, X: Tensor, phases: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """(B,) the energy in the slots' dimensions that neither a channel nor `span` reaches, and their count."""
    reached = torch.cat(
        ((X[:, :, None] * phases[:, None]).flatten(1, 2), X, span[..., X.shape[1] :].mH), 1
    ).detach()
    _, values, rows = torch.linalg.svd(reached, full_matrices=False)
    rows = rows * (values > 1e-6 * values[:, :1])[..., None]
    return abs2(Y - Y @ rows.mH @ rows).sum((1, 2)), slots_in(Y, X) - abs2(rows).sum((1, 2)).round()


def _by_delay(Y: Tensor, X: Tensor, phases: Tensor, F: int) -> tuple[Tensor, Tensor]:
    """(B,) the floor of the power delay profile of Y (B F, M, T), and whether that is the noise alone.

    The first user's pilots are turned back. Other users stay out of the floor if all subcarriers have one X.
    """
    Y, X, phases = (x.unflatten(0, (-1, min(F, len(x)))) for x in (Y, X, phases))
    turns = X[:, :, :1].sgn().conj()
    weights = turns * torch.hann_window(F + 1, dtype=Y.real.dtype, device=Y.device)[1:, None, None]
    profile = abs2(torch.fft.fft(Y * weights, dim=1)).mean(2).sum(2) / abs2(weights).sum((1, 2, 3))[:, None]
    low, floor = (profile.quantile(share, 1) for share in _QUIET)
    alike = [
        (x - x[:, :1]).abs().amax((1, 2, 3)) <= 1e-5 * x.abs().amax((1, 2, 3)) for x in (X * turns, phases)
    ]
    flat = (floor < low * (1 + 3 / Y[0, 0].numel() ** 0.5)) & (F >= _NOISE_DIMENSIONS)
    return floor.where(flat, low), flat & alike[0] & alike[1]


def examine(
    Y: Tensor,
    X: Tensor,
    phases: Tensor,
    span: Tensor,
    given: Tensor | None,
    F: int = 1,
    antennas: Tensor | None = None,
    exact: bool = True,
) -> Examined:
    """The rank and the noise of Y (B F, M, T), apart from a direct path in `span` (B F, T, K).

    X is (B F, K, T) and `phases` (B F|1, L, T). `given` (B F,) is the noise variance, if that is known.
    The F subcarriers of a draw are examined side by side, without the silent ones. Unless X and the phases
    are `exact`, what they cannot reach is not taken for noise.
    """
    (_, M, T), K, L = Y.shape, X.shape[1], phases.shape[1]
    heard = slots_in(Y, X)
    antennas = (side_by_side(Y, F) != 0).any(2).sum(1) if antennas is None else antennas
    slots, heard = (x.view(-1, F).sum(1) for x in (heard - abs2(span).sum((1, 2)).round().long(), heard))
    found = by_peeling(side_by_side(Y - Y @ span @ span.mH, F), slots, L * F, antennas)
    # Too few slots outside the span would hide some of the link's directions.
    whole = found.rough & (slots < min(M, L * F) + _NOISE_DIMENSIONS)
    found = where(
        whole,
        by_peeling(
            side_by_side(Y, F),
            heard - abs2(span[..., K:]).sum((1, 2)).round().long().view(-1, F).sum(1),
            L * F,
            antennas,
        ),
        found,
    )

    if F > 1:
        # So many slots leave the smallest eigenvalue just above the noise, unless the link has full rank.
        floor, alone = _by_delay(Y, X, phases, F)
        noise = floor.where(alone, floor.fmin(found.noise / _GUESS))
        found = where(found.rough, found._replace(noise=noise, rough=~alone), found)

    known, noise = torch.ones_like(whole), found.noise if given is None else given[::F]
    if given is None:
        known = torch.zeros_like(whole)
        if exact and (_SPANNED if F == 1 else min(_SPANNED, T - 1)) >= K * L:
            left, entries = (x.view(-1, F).sum(1) for x in _beyond_the_pilots(Y, X, phases, span))
            entries = entries * antennas
            noise, known = left / entries.clamp(min=1), (entries >= _NOISE_ENTRIES) & found.rough
    values = torch.linalg.eigvalsh((found.Y @ found.Y.mH).detach())
    rank = (values > (top_of_noise(M, found.slots) * noise)[:, None] + _ROUNDING * values[:, -1:]).sum(1)
    most = found.slots.minimum(antennas).clamp(min=1)
    rank = torch.where(2 * rank > antennas, most, rank.clamp(min=1))
    found = where(known, found._replace(rank=rank, noise=noise, rough=~known), found)
    keep = (found.rank >= L * F) | (M <= _FEW_ANTENNAS)
    return found._replace(rank=torch.where(keep, most.clamp(max=2 * L + K), found.rank))
