"""The three-phase protocol of Wang, Liu and Cui (IEEE TWC 2020), without its direct-link phase."""

import math

import numpy as np
import torch

from risnet.core.phases import dft_columns
from risnet.core.power import abs2
from risnet.core.problem import Design
from risnet.estimators.baselines.protocol import Factors, Observation, ProtocolEstimator, ridge


class ThreePhase(ProtocolEstimator):
    """User 1's cascade from DFT patterns; then each other user's L ratios to it, M elements a slot.

    It needs T = L + (K - 1) ceil(L / M). Spare slots go half to user 1, whose error every user
    inherits, and half to repeats for the others. With too few, user 1 is served first, and
    whatever was never measured is estimated as zero.
    """

    def __init__(self) -> None:
        super().__init__()

    def design(self, M: int, L: int, K: int, T: int) -> Design:
        groups = math.ceil(L / M)
        spare = max(T - L - (K - 1) * groups, 0)
        first = T if K == 1 else min(T, L + math.ceil(spare / 2))
        X, phases = np.zeros((K, T), complex), np.zeros((L, T), complex)
        X[0, :first] = 1
        phases[:, :first] = dft_columns(max(first, L), np.arange(first))[:L]
        for turn, slot in enumerate(range(first, T)):
            user, group = divmod(turn % ((K - 1) * groups), groups)
            X[1 + user, slot] = 1
            phases[group * M : (group + 1) * M, slot] = 1
        return Design(X, phases)

    def _factorise(self, seen: Observation) -> Factors:
        B, K, L = len(seen.Y), len(seen.X), len(seen.phases)
        first = seen.X[0] != 0
        patterns = seen.phases[None, :, first]
        cascade = ridge(seen.Y[:, :, first], patterns, seen.noise)
        error = 1 - ridge(patterns, patterns, seen.noise).diagonal(dim1=1, dim2=2).real.clamp(max=1)
        # A ratio h_kl / h_1l has infinite variance. Given user 1's cascade it has a finite one:
        # the mean cascade power over that of this element.
        deviation = (abs2(cascade).mean(1) + error).clamp(min=1e-12).rsqrt()
        ratios = seen.Y.new_zeros(B, L, K)
        ratios[:, :, 0] = 1
        for user in range(1, K):
            slots = seen.X[user] != 0
            for pattern in torch.unique(seen.phases[:, slots].real, dim=1).T if slots.any() else ():
                on, repeats = pattern != 0, slots & (seen.phases.real == pattern[:, None]).all(0)
                inherited = (error * deviation.square())[:, on].sum(1)[:, None, None]
                noise = seen.noise / repeats.sum() + inherited
                responses = (cascade * deviation[:, None])[:, :, on].mT
                scaled = ridge(seen.Y[:, :, repeats].mean(2)[:, None], responses, noise)
                ratios[:, on, user] = scaled[:, 0] * deviation[:, on]
        return Factors(cascade, ratios)
