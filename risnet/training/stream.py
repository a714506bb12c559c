"""An endless, seeded stream of training batches."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch.utils.data import IterableDataset

from risnet.channels.scenario import Scenario
from risnet.channels.seeds import Seed
from risnet.core.problem import Sample
from risnet.core.trees import concatenate, move


@dataclass
class ChannelStream(IterableDataset[Sample]):
    """Batch n of a rank depends on (seed, n, rank) alone, so a resumed run sees what an unbroken one does.

    Each draw has its own noise level, uniform in decibels over `noise_range_db`.
    """

    scenario: Scenario
    noise_range_db: tuple[float, float]
    batch_size: int
    seed: int
    first_batch: int = 0
    rank: int = 0
    ranks: int = 1

    def _draw(self, scenario: Scenario, index: int) -> Sample:
        low, high = self.noise_range_db
        level = low if low == high else Seed(self.seed, "train", index).generator("level").uniform(low, high)
        return replace(scenario, inverse_noise_db=level).sample(1, self.seed, index, "train")

    def __iter__(self) -> Iterator[Sample]:
        for batch in itertools.count(self.first_batch):
            first = (batch * self.ranks + self.rank) * self.batch_size
            scenario = self.scenario.for_batch(Seed(self.seed, "train", first))
            yield move(
                concatenate([self._draw(scenario, first + i) for i in range(self.batch_size)]),
                dtype=torch.complex64,
            )
