"""The PARAFAC estimator of Wei, Huang, Alexandropoulos and Yuen (IEEE SAM 2020)."""

import numpy as np
import torch

from risnet.core.devices import looks_after
from risnet.core.errors import check_count, check_number
from risnet.core.phases import dft_columns
from risnet.core.power import abs2
from risnet.core.problem import Design
from risnet.core.trees import where
from risnet.estimators.baselines.protocol import Factors, Observation, ProtocolEstimator, ridge


class Parafac(ProtocolEstimator):
    """floor(T / K) DFT patterns, each held for K orthogonal pilots; alternating least squares.

    It needs two patterns (T = 2 K) if M and K are at least L, and more otherwise. It starts from
    H_bar, and each half-step is regularised by the noise. Below its need the fit is not unique and
    stays near that start. Slots left over after the last whole block are silent.

    Args:
        layers: the most alternations.
        tol: stop once both factors change by less than this share in one.
    """

    def __init__(self, layers: int = 500, tol: float = 1e-5) -> None:
        super().__init__(layers=layers, tol=tol)
        self.layers, self.tol = check_count("layers", layers), check_number("tol", tol)

    def design(self, M: int, L: int, K: int, T: int) -> Design:
        slots = np.arange(T)
        block = slots // K
        return Design(dft_columns(K, slots) * (block < max(T // K, 1)), dft_columns(L, block))

    def _factorise(self, seen: Observation) -> Factors:
        Y, X, phases = seen.Y, seen.X, seen.phases
        (B, _, T), K, L = Y.shape, len(X), len(phases)
        length = min(K, T)
        patterns = phases[:, : T // length * length : length]
        # The Khatri-Rao Gram matrix is the entrywise product of its factors' Gram matrices.
        pattern_gram = length * patterns.conj() @ patterns.T
        regulariser = seen.noise * torch.eye(L, dtype=Y.dtype, device=Y.device)
        state = Factors(seen.H_bar.expand(B, -1, -1), Y.new_zeros(B, L, K))
        converged = torch.zeros(B, dtype=torch.bool, device=Y.device)
        iterations = torch.zeros_like(converged, dtype=torch.int64)
        for done in range(1, self.layers + 1):
            gram = state.H.mH @ state.H * pattern_gram * (K / length)
            U = torch.linalg.solve_ex(gram + regulariser, (phases.conj() * (state.H.mH @ Y)) @ X.mH)[0]
            new = Factors(ridge(Y, phases * (U @ X), seen.noise), U)
            changes = (
                abs2(a - b).sum((1, 2)) / abs2(a).sum((1, 2)) for a, b in zip(new[:2], state[:2], strict=True)
            )
            settled = torch.stack(list(changes)).amax(0) < self.tol**2
            state = where(converged, state, new)
            iterations, converged = iterations + ~converged, converged | settled
            if looks_after(done) and bool(converged.all()):
                break
        return Factors(state.H, state.U, converged, iterations)
