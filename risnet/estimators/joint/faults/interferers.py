"""Strangers from fixed directions: rows of Y that no user's pilots explain.

Such a row is a waveform that each antenna hears a multiple of, so the layers treat it as they do the
pilots of a direct path. That cancels it exactly, however roughly its direction is known. Here Y (B S, M, T)
is without any direct path, in complex128, and a filter picks a row out of it. Unused filters are zero.
"""

import torch
from torch import Tensor

from risnet.core.algebra import eigen, identity, inverse
from risnet.core.band import repeated, side_by_side
from risnet.core.power import abs2
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.matched import matched
from risnet.estimators.rank import top_of_noise

# So many of Y's strongest directions are looked at.
MOST = 8
# The users' waves and the row that holds them are sought in turn, so often.
_ROUNDS = 3
# The ridge of the regression on what leaves the surface, as a share of its mean eigenvalue.
_RIDGE = 0.25
# That regression tells nothing where it explains a row of the link by less than this more than any other.
_LEAST_CONTRAST = 0.05


def _strong(Y: Tensor, noise: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Filters (B, M, n) that whiten Y's directions above the `noise` (B,), and (B, n) its share in each."""
    Y = side_by_side(Y, grid.slices)
    slots, (values, vectors) = (Y != 0).any(1).sum(1).clamp(min=1), eigen(Y @ Y.mH)
    values, vectors = values[:, -MOST:] / slots[:, None], vectors[..., -MOST:]
    strong = values > (noise * top_of_noise(Y.shape[1], slots) / slots)[:, None] + 1e-7 * values[:, -1:]
    scales = strong / values.where(strong, 1)
    return vectors * scales.sqrt()[:, None], noise[:, None] * scales


def beside_the_users(Y: Tensor, X: Tensor, phases: Tensor, noise: Tensor, grid: Grid) -> Tensor:
    """Filters (B, M, n) for all strong rows but the one in which the users' strongest waves show."""
    filters = _strong(Y, noise, grid)[0]
    seen = matched((grid.per_slice(filters).mH @ Y)[:, None].to(X.dtype), X, phases, grid)
    powers = abs2(seen).sum(2, True)
    for _ in range(_ROUNDS):
        peaks = seen.take_along_dim(powers.argmax(3, True), 3)[..., 0].to(Y.dtype)
        lead = eigen(peaks.mT @ peaks.conj())[1][..., -1:]
        powers = abs2(lead.mH[:, None].to(seen.dtype) @ seen)
    others = filters - filters @ lead @ lead.mH
    places = torch.arange(1, filters.shape[2] + 1, device=Y.device)
    return others @ eigen(others.mH @ others)[1].flip(2) * (places < filters.any(1).sum(1, True))[:, None]


def unexplained(Y: Tensor, reflected: Tensor, noise: Tensor, grid: Grid) -> Tensor:
    """(40): filters (B, M, n) for rows that are mostly neither noise nor a mix of `reflected` (B S, L, T).

    It is a canonical correlation analysis, with a ridge so that it serves T < L too.
    """
    (filters, shares), (L, T) = _strong(Y, noise, grid), reflected.shape[1:]
    rows, slots = grid.per_slice(filters).mH @ Y, grid.per_draw((Y != 0).any(1).sum(1).double()) + 1e-9
    gram = reflected @ reflected.mH if L < T else reflected.mH @ reflected
    total = abs2(reflected).sum((1, 2))
    ridge = _RIDGE * total / min(L, T) + 1e-300
    solved = inverse(gram + ridge[:, None, None] * identity(gram))
    left, right = (rows @ reflected.mH, reflected @ rows.mH) if L < T else (rows @ gram, rows.mH)
    seen = left @ solved @ right
    # The share that the regression explains of any row, and of one that is a mix of `reflected`.
    freedom = (gram * solved.mT).real.sum((1, 2))
    of_any, of_link = (
        grid.per_draw(freedom) / slots,
        1 - grid.per_draw(ridge * freedom) / grid.per_draw(total),
    )
    left = torch.diag_embed(of_link[:, None] * filters.any(1)) - grid.per_draw(seen) / slots[:, None, None]
    contrast = (of_link - of_any)[:, None, None]
    left = left / contrast.clamp(min=_LEAST_CONTRAST) * (contrast > _LEAST_CONTRAST) - torch.diag_embed(
        shares
    )
    values, vectors = eigen(left + identity(left))
    places = torch.arange(1, values.shape[1] + 1, device=Y.device)
    found = (values.flip(1) - 1 > 1 / 2) & (places < filters.any(1).sum(1, True))
    return (filters @ vectors).flip(2) * found[:, None]


def restored(H: Tensor, sent: Tensor, Y: Tensor, waveforms: Tensor, slices: int) -> tuple[Tensor, ...]:
    """(41): the channels H (B S, M, n) of `sent` (B S, n, T), with their part in the interferers' directions.

    There each of the other rows is sought in Y, which still holds the `waveforms` (B S, J, T).

    Returns:
        H; (B,) the energy that its error there has in Y; and (B,) that of the interferers.
    """
    B, J = len(H), waveforms.shape[1]
    signal, Y, waveforms = (side_by_side(x, slices).to(torch.complex128) for x in (H @ sent, Y, waveforms))
    gram, mixed = waveforms @ waveforms.mH, (Y - signal) @ waveforms.mH
    powers, directions = (
        x[..., -J:] for x in eigen(mixed @ inverse(gram + 1e-9 * identity(gram)) @ mixed.mH)
    )
    present = torch.arange(J, 0, -1, device=H.device) <= waveforms.any(2).sum(1, True)
    directions, powers = directions * present[:, None], powers * present
    outside = signal - directions @ (directions.mH @ signal)
    energies, rows = (x[..., -MOST:] for x in eigen(outside @ outside.mH))
    rows, energies = rows - directions @ (directions.mH @ rows), energies + 1e-9 * energies[:, -1:] + 1e-300
    seen, noise = directions.mH @ Y @ outside.mH @ rows, (powers / (Y != 0).any(1).sum(1, True))[..., None]
    # The non-negative garrote: most rows have next to nothing in such a direction.
    gains = (1 - 2 * noise * energies[:, None] / (abs2(seen) + 1e-300)).clamp(min=0)
    change = directions @ ((gains * seen / energies[:, None]) @ rows.mH - directions.mH)
    error = (gains * noise + (1 - gains) * noise.minimum(energies[:, None] / Y.shape[1])).sum((1, 2))
    return H + repeated(change, B).to(H.dtype) @ H, error, powers.sum(1)
