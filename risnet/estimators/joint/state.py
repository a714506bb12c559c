"""What the layers read and write, and where they start.

Tensors by element have a first axis of B S slices. Spectra, and the priors, have one of B draws.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.algebra import row_space
from risnet.core.power import abs2
from risnet.core.trees import leaves
from risnet.estimators.combs import delay_windows
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.faults.distortions import distorted
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.noise import TERMS
from risnet.estimators.joint.patterns import Patterns
from risnet.estimators.joint.priors import WavePrior, places_for
from risnet.estimators.joint.reduction import Reduced
from risnet.estimators.joint.tuning import Rules

# Up to so many elements, and unknowns of the users, a Cholesky factor costs about as much as the gradients.
_SMALL_SURFACE, _FEW_UNKNOWNS = 64, 384
# Probes are all but free once there are factors. Without, one averages its own error over the elements.
_PROBES_OF_FACTORS = 16
# A user's diffuse part below this many times noise / sqrt(L) cannot be measured, and so is not ruled out.
_UNSEEN = 0.6
# The first prior variance around the leading row's plane wave, and around H_bar, as shares of their power.
_AROUND_WAVE, _AROUND_H_BAR = 0.3, 0.1
# Over a band, so few users cannot be told from the leading row, which is then held with next to no variance.
_FEW_USERS, _AROUND_HELD = 1, 1e-6
# A row is coupled if the users' errors in it are above this share of the noise, or if its SNR is above this
# share of the best row's. In the first layers it needs the last share.
_SHOWS, _STRONG_SHARE, _NEAR_BEST = 0.05, 0.1, 0.3


class Probes(NamedTuple):
    """Fixed numbers of unit modulus, for `Denoiser.sample` and for `Covariance.sample`."""

    waves: Tensor
    bins: Tensor
    slots: Tensor
    signatures: Tensor


class Model(NamedTuple):
    """What stays fixed from layer to layer.

    Attributes:
        centre: (B S, V, L) the priors' mean: H_bar's rows, or else a plane wave in the first row.
        present: (B, V) 1 for the users and the draw's own rows.
        kept: (B S, T) the slots that the layers fit.
        factorises: whether the equations are solved by factors, and not by gradients.
        patterns, strong: those of `Operator`.
    """

    data: Reduced
    grid: Grid
    centre: Tensor
    present: Tensor
    rules: Rules
    probes: Probes
    kept: Tensor
    factorises: bool
    patterns: Patterns
    strong: Tensor | None = None

    def operator(self, mean: Tensor) -> Operator:
        return Operator(self.data, mean, self.patterns)

    def coupling(self, nmse: Tensor, rough: bool) -> "Model":
        """(6a): with the rows coupled in which users of that `nmse` (B,) would show. It reads the device.

        While the users are `rough`, only rows near the best are, unless `nmse` is infinite.
        """
        data = self.data
        snr = data.row_powers * data.user_powers.sum(1, True) * data.phases.shape[1] / data.noise[:, None]
        best, shows = snr.amax(1, True), _SHOWS / nmse[:, None]
        least = _NEAR_BEST * best * (shows > 0) if rough else shows.minimum(_STRONG_SHARE * best)
        strong = ((snr > least) * data.active).flip(1).cumsum(1).flip(1) > 0
        return self._replace(strong=strong[:, : max(int(strong.sum(1).max()), 1)])


class State(NamedTuple):
    """All that one layer hands to the next.

    Attributes:
        mean: (B S, V, L) the users, then the link's rows.
        prior: a `Prior`.  noise: each `Term` of `TERMS`, by name.
        extrinsic: (B, V, 1 + n, N) what Z alone says of each spectrum; then the probes' errors in that.
        extrinsic_var: (B, V) the variance of the white noise that would leave the same error.
        errors: (B S, V, n, L) the probes' errors, free of the scaling ambiguity.
        variances: (B S, V, L) their mean squares with it, which have a meaning beside H_bar.
        U_var: (B S, K) and G_var: (B S, R), the mean squares of `errors`.
        innovations: (B S, R, 1 + n, T) the weighted residuals of the data and the probes.
        misfit: (B S,) the data's weighted residual, as a multiple of the probes' in energy.
        distortions: each `Distortion` that the layers fit, by name.
    """

    mean: Tensor
    prior: Any
    noise: dict[str, Any]
    extrinsic: Tensor
    extrinsic_var: Tensor
    errors: Tensor
    variances: Tensor
    U_var: Tensor
    G_var: Tensor
    innovations: Tensor
    misfit: Tensor
    distortions: dict[str, Any]

    @property
    def channels(self) -> list[Tensor]:
        """U (B S, K, L) and G (B S, R, L)."""
        return [*self.mean.tensor_split([self.U_var.shape[1]], 1)]

    def link(self, model: Model) -> Tensor:
        """(B S, M, L) the rows at the antennas, with H_bar, if there is one, outside them."""
        data, K = model.data, self.U_var.shape[1]
        if data.H_bar is None:
            return data.basis @ self.mean[:, K:]
        return data.H_bar + data.basis @ (self.mean - model.centre)[:, K:]

    def distorted(self, model: Model) -> Model:
        """`model` with the pilots and the phases as the distortions make them."""
        if not self.distortions:
            return model
        X, phases = distorted(model.data.X, model.data.phases, self.distortions, model.grid)
        span = row_space(X) * model.data.span.flatten(1).any(1)[:, None, None]
        patterns = Patterns.of(phases, search=model.patterns.numbers is not None)
        return model._replace(data=model.data._replace(X=X, phases=phases, span=span), patterns=patterns)

    def is_finite(self) -> Tensor:
        """(B,) whether all of a draw's state is."""
        sums = [x.detach().reshape(len(self.extrinsic), -1).sum(1).real for x in leaves(self)]
        return torch.stack(sums).isfinite().all(0)

    @property
    def noise_var(self) -> Tensor:
        return self.noise["thermal"].variance


def is_small(K: int, L: int) -> bool:
    """Whether one slice's equations are factorised."""
    return L <= _SMALL_SURFACE and K * L <= _FEW_UNKNOWNS


def probes_for(data: Reduced, waves: int, n: int, seeds: Sequence[int]) -> Probes:
    """n probes, from a seed for each slice. A row's numbers do not depend on how many rows follow it."""
    (_, R, T), K, L = data.Z.shape, data.X.shape[1], data.phases.shape[1]
    J = sum(term.first_guess(data).signatures(data, data.noise).shape[1] for term in TERMS.values())
    parts = []
    for part, shape in enumerate(((K + R, n, waves), (K + R, n, L), (R, n, T), (R, n, J))):
        turns = [np.random.default_rng(4 * seed + part).random((1, *shape)) for seed in seeds]
        parts.append(np.exp(2j * np.pi * np.concatenate(turns, -1 if part < 2 else 0)))
    return Probes(*(torch.as_tensor(x).to(data.Z) for x in parts))


def start(data: Reduced, grid: Grid, probes: Probes | None = None) -> tuple[Model, State]:
    """Unknown users, and a link that is H_bar or, without it, all ones in its first row.

    That choice of the elements' factors only shifts the users' spectra if the row is one plane wave.
    """
    (slices, R, T), K, L = data.Z.shape, data.X.shape[1], data.phases.shape[1]
    rows, index = data.row_powers, torch.arange(K + R, device=data.Z.device)
    is_user, leading = index < K, index[K:] == K
    held = grid.simultaneous and K <= _FEW_USERS and data.H_bar is None
    if data.H_bar is None:
        G = (rows.sqrt() * leading).to(data.Z.dtype)[..., None].expand(-1, -1, L)
        G_var = torch.where(leading, (_AROUND_HELD if held else _AROUND_WAVE) * rows, rows)
    else:
        G = data.basis.mH @ data.H_bar
        G_var = (rows - abs2(G).mean(2)).maximum(_AROUND_H_BAR * rows)
    centre = torch.cat((G.new_zeros(slices, K, L), G), 1)
    waves = places_for(grid)

    def stacked(of_users: Tensor, of_rows: Tensor) -> Tensor:
        return grid.per_draw(torch.cat((of_users, of_rows), 1))

    prior = WavePrior.white(stacked(data.user_powers, G_var), grid, waves)
    # Over a band the pilots barely hold the common factor, which that wave would set free.
    if data.H_bar is None and not grid.simultaneous:
        prior.powers[:, K, 0] = prior.spectrum[:, K, 0]
    present = stacked(torch.ones_like(data.user_powers), data.active)
    rules = Rules(
        groups=present[:, None] * torch.stack((is_user, ~is_user)),
        guess=stacked(data.user_powers.clamp(min=1), rows)[..., None],
        floor=(present * is_user)[..., None] * _UNSEEN / L**0.5,
        adapting=(present > 0) & ~((index == K) & held) & data.anchored[:: grid.slices, None],
        significance=math.log(grid.size) + 1,
    )
    if isinstance(grid, BandGrid):
        delays = delay_windows(grid.sent(data.X))
        # The first row shares the users' window, or its factors could differ from one comb to the next.
        delays = torch.cat((delays, (delays.any(1, True) | ~leading[:, None])), 1)
        rules = rules._replace(delays=delays, floor=rules.floor / grid.slices)
        prior = prior._replace(spectrum=rules.bounded(prior.spectrum / delays.to(rows).mean(2, True)))
    factorises = probes is None and len(grid.axes) == 2 and is_small(K, L)
    count = _PROBES_OF_FACTORS if factorises else 1
    if probes is None:
        probes = probes_for(data, waves, count, range(grid.slices))
        if grid.slices > 1:
            slots, signatures = (x.repeat(len(present), 1, 1, 1) for x in probes[2:])
            probes = probes._replace(slots=slots, signatures=signatures)
    n = probes.slots.shape[2]
    state = State(
        mean=centre,
        prior=prior,
        noise={name: term.first_guess(data) for name, term in TERMS.items()},
        extrinsic=centre.new_zeros(len(present), K + R, 1 + n, grid.size),
        extrinsic_var=stacked(data.user_powers * max(1, K * L / T), rows),
        errors=centre.new_zeros(slices, K + R, n, L),
        variances=torch.zeros_like(centre.real),
        U_var=data.user_powers,
        G_var=G_var,
        innovations=centre.new_ones(slices, R, 1 + n, T),
        misfit=torch.ones_like(data.noise),
        distortions={},
    )
    return Model(
        data, grid, centre, present, rules, probes, data.heard, factorises, Patterns.of(data.phases)
    ), state
