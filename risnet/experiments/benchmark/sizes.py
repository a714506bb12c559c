"""The problem sizes of the benchmark."""

import math
from typing import NamedTuple

import torch

from risnet.channels.prior import PriorScenario
from risnet.channels.rician import RicianScenario
from risnet.channels.scenario import Scenario
from risnet.core.problem import Sample
from risnet.core.trees import move
from risnet.io.traced import TracedScenario


class Size(NamedTuple):
    """A scenario, the draws and iterations of one timing, and the batches tried for the floor."""

    scenario: Scenario
    draws: int
    iterations: int
    floor_batches: tuple[int, ...]

    def sample(self, device: torch.device, draws: int | None = None) -> Sample:
        return move(self.scenario.sample(draws or self.draws), device, torch.complex64)


def pilots_alone(ris_shape: tuple[int, int], T: int, K: int = 8, rounds: bool = False) -> Size:
    """A link of few paths with no H_bar, under random phases, at 15 dB of SNR."""
    L = math.prod(ris_shape)
    scenario = RicianScenario(
        M=32, K=K, T=T, ris_shape=ris_shape, inverse_noise_db=106 - 10 * math.log10(L * K / 8),
        phases="random", rounds=rounds, slow_clusters=2, spread_deg=2, kappa=300, give_H_bar=False,
    )  # fmt: skip
    return Size(scenario, 4 if L * T <= 2**17 else 2, 30, ())


SIZES = {
    "fig5": Size(PriorScenario(), 64, 40, (2, 4, 8, 16, 32, 64)),
    "fig8": Size(RicianScenario(), 32, 40, (2, 4, 8, 16, 32)),
    "large": Size(RicianScenario(M=256, ris_shape=(16, 16), K=32, T=64), 2, 20, (1, 2)),
    "ris32": Size(RicianScenario(M=256, ris_shape=(32, 32), K=32, T=64), 1, 3, (1,)),
    "joint": pilots_alone((32, 32), 1024),
    "ofdm": Size(TracedScenario(T=32, inverse_noise_db=10, subcarriers=64), 10, 30, ()),
}
# The arguments of `pilots_alone` up to ten times the usual L, T and K, which run at a fixed depth.
SCALING = (
    *((shape, 512) for shape in ((16, 16), (32, 16), (32, 32), (64, 40))),
    *(((16, 16), T) for T in (1024, 2048, 5120)),
    *(((16, 16), 512, K) for K in (16, 32, 80)),
)
SCALING_LAYERS, LARGEST = 10, ((64, 64), 4096)
# Up to those of 100 MHz in 5G NR.
SUBCARRIERS = (64, 256, 1024, 3276)
