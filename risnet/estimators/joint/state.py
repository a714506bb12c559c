"""What the joint estimator's layers read and write, and where they start."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.joint.adaptation import CEILING, Rules
from risnet.estimators.joint.reduction import Reduced
from risnet.estimators.joint.waves import Prior, Shape

_SMALL_SURFACE, _FEW_UNKNOWNS = 64, 384
MOST_WAVES = 12
# A background below this many times noise / sqrt(L) cannot be measured, and so is not claimed.
_UNSEEN = 0.6
# The first doubt in the leading row's plane wave, and in H_bar, as shares of their power.
_WAVE_DOUBT, _H_BAR_DOUBT = 0.3, 0.1


class Probes(NamedTuple):
    """Fixed numbers of unit modulus: (1, V, n, P), (1, V, n, L), (1, R, n, T) and (1, R, n, K)."""

    waves: Tensor
    background: Tensor
    slots: Tensor
    direct: Tensor


class Model(NamedTuple):
    """What stays fixed from layer to layer.

    Attributes:
        centre: (B, V, L) the priors' mean: H_bar's rows, or else a plane wave in the first row.
        present: (B, V) 1 for the users and the draw's own rows.
        blocks: if not 0, the draws are of so many blocks of one site, which the prior ties `together`.
    """

    data: Reduced
    centre: Tensor
    present: Tensor
    rules: Rules
    probes: Probes
    shape: Shape
    blocks: int = 0

    @property
    def together(self) -> bool:
        return self.blocks > 0

    @property
    def factorises(self) -> bool:
        return not self.together and is_small(self.data.X.shape[1], self.centre.shape[2])

    def pooled(self, x: Tensor) -> Tensor:
        """x (B, ...), averaged over the draws if they go together."""
        return x.mean(0).expand_as(x) if self.together else x


class State(NamedTuple):
    """All that one layer hands to the next.

    Attributes:
        point: (B, V, L) the users, then the link's rows, by element.
        prior: a `Prior`, or what the layer's `Family` takes for one.
        seen: (B, V, 1 + n, L) what Z alone says of each spectrum; then the probes' errors in that.
        seen_var: (B, V) the variance of the white noise that would leave as much doubt.
        errors: (B, V, n, L) the probes' errors by element, free of the elements' factors.
        variances: (B, V, L) their mean squares with those factors, which have a meaning beside H_bar.
        leftover: (B, R, T) the power of the probes' weighted residuals.
        misfit: (B,) the data's weighted residual, as a multiple of the probes' in energy.
        U_var: (B, K) and G_var: (B, R), the variance of an entry, free of the elements' factors.
        noise, direct: (B,) the variances of an entry of the noise and of the direct path.
        has_direct: (B,) whether that path is significant.
    """

    point: Tensor
    prior: Any
    seen: Tensor
    seen_var: Tensor
    errors: Tensor
    variances: Tensor
    leftover: Tensor
    misfit: Tensor
    U_var: Tensor
    G_var: Tensor
    noise: Tensor
    direct: Tensor
    has_direct: Tensor


def is_small(K: int, L: int) -> bool:
    """Whether a layer factorises its equations."""
    return L <= _SMALL_SURFACE and K * L <= _FEW_UNKNOWNS


def probes_for(like: Tensor, K: int, L: int, waves: int, n: int, seed: int = 0) -> Probes:
    """n probes for Z `like` (B, R, T). A row's numbers do not depend on how many rows follow it."""
    _, R, T = like.shape
    shapes = ((K + R, n, waves), (K + R, n, L), (R, n, T), (R, n, K))
    turns = (np.random.default_rng(part).random((1, *shape)) for part, shape in enumerate(shapes, 4 * seed))
    return Probes(*(torch.as_tensor(np.exp(2j * np.pi * x)).to(like) for x in turns))


def start(data: Reduced, shape: Shape, probes: Probes | None = None) -> tuple[Model, State]:
    """Unknown users, and a link that is H_bar or, without it, all ones in its first row.

    That choice of the elements' factors only shifts the users' spectra if the row is one plane wave.
    """
    (B, R, T), K, L = data.Z.shape, data.X.shape[1], math.prod(shape)
    rows, waves = data.row_powers, max(1, min(MOST_WAVES, L // 3))
    index = torch.arange(K + R, device=rows.device)
    is_user, leading = index < K, index[K:] == K
    if data.H_bar is None:
        G = (rows.sqrt() * leading).to(data.Z.dtype)[..., None].expand(-1, -1, L)
        G_var = torch.where(leading, _WAVE_DOUBT * rows, rows)
    else:
        G = data.basis.mH @ data.H_bar
        G_var = (rows - abs2(G).mean(2)).maximum(_H_BAR_DOUBT * rows)
    centre = torch.cat((G.new_zeros(B, K, L), G), 1)
    prior = Prior.white(torch.cat((data.user_powers, G_var), 1), L, waves)
    if data.H_bar is None:
        prior.powers[:, K, 0] = G_var[:, 0]

    present = torch.cat((torch.ones_like(data.user_powers), data.active), 1)
    rules = Rules(
        groups=present[:, None] * torch.stack((is_user, ~is_user)),
        ceiling=CEILING * torch.cat((data.user_powers.clamp(min=1), rows), 1)[..., None],
        significance=max(math.log(L), 3.0) + 1,
        floor=is_user[None, :, None].to(rows.dtype) * _UNSEEN / L**0.5,
    )
    # Probes are all but free once there are factors, and a long vector averages its own.
    probes = probes or probes_for(data.Z, K, L, waves, 16 if is_small(K, L) else 2 if L < 128 else 1)
    n = probes.slots.shape[2]
    state = State(
        point=centre,
        prior=prior,
        seen=centre.new_zeros(B, K + R, 1 + n, L),
        seen_var=torch.cat((data.user_powers * max(1, K * L / T), rows), 1),
        errors=centre.new_zeros(B, K + R, n, L),
        variances=torch.zeros_like(centre.real),
        leftover=torch.ones_like(data.Z.real),
        misfit=torch.ones_like(data.noise),
        U_var=data.user_powers,
        G_var=G_var,
        noise=data.noise,
        direct=data.direct,
        has_direct=torch.zeros_like(data.rough),
    )
    return Model(data, centre, present, rules, probes, shape), state
