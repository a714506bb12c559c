"""The on/off protocol of Mishra and Johansson (ICASSP 2019)."""

import numpy as np
import torch

from risnet.core.phases import dft_columns
from risnet.core.problem import Design
from risnet.estimators.baselines.protocol import Factors, Observation, ProtocolEstimator, ridge


class OnOff(ProtocolEstimator):
    """One element on for K slots of orthogonal pilots, then the next. It needs T = L K.

    Each element's M x K cascade is estimated by LMMSE and split into its best rank-one factors.
    With fewer slots, the elements that were never on are estimated as zero; with more, the cycle repeats.
    """

    def __init__(self) -> None:
        super().__init__()

    def design(self, M: int, L: int, K: int, T: int) -> Design:
        slots = np.arange(T)
        return Design(dft_columns(K, slots), (np.arange(L)[:, None] == slots // K % L).astype(complex))

    def _factorise(self, seen: Observation) -> Factors:
        (B, M, _), K, L = seen.Y.shape, len(seen.X), len(seen.phases)
        H, U = seen.Y.new_zeros(B, M, L), seen.Y.new_zeros(B, L, K)
        for element, on in enumerate(seen.phases != 0):
            if on.any():
                cascade = ridge(seen.Y[:, :, on], seen.X[None, :, on], seen.noise)
                left, values, right = torch.linalg.svd(cascade, full_matrices=False)
                H[:, :, element] = left[:, :, 0] * M**0.5
                U[:, element] = right[:, 0] * values[:, :1] / M**0.5
        return Factors(H, U)
