"""A user's pilots as training data, with no true channels: some slots of each draw are held out."""

from dataclasses import dataclass, field

import torch

from risnet.channels.scenario import Scenario
from risnet.channels.seeds import Seed
from risnet.core.errors import InputError
from risnet.core.power import mean_power
from risnet.core.problem import AnyProblem, Design, Problem, Sample, sizes_of
from risnet.core.trees import concatenate, select
from risnet.estimators.noise import noise_of
from risnet.io.recorded import recorded_index

# One slot in so many is held out.
_EVERY = 6


@dataclass(frozen=True, kw_only=True)
class HeldOutPilots(Scenario):
    """A draw is one of `recorded`, without some slots. Their Y, X and phases stand in for its truth.

    The slots differ each time that a draw comes round. The noise is what the file has.
    """

    recorded: Problem = field(repr=False, compare=False)

    @staticmethod
    def of(problem: AnyProblem) -> "HeldOutPilots":
        if not isinstance(problem, Problem):
            raise InputError("training on pilots alone needs a physical problem (with ris_shape)")
        M, _, K, T = sizes_of(problem)
        if T < _EVERY:
            raise InputError(
                f"training on pilots alone holds out one slot in {_EVERY}, and the file has T = {T}"
            )
        level = float(-10 * (noise_of(problem)[0].mean() / mean_power(problem.X).mean()).log10())
        return HeldOutPilots(
            M=M, K=K, T=T, ris_shape=problem.ris_shape, inverse_noise_db=level, recorded=problem
        )

    def _split(self, seed: Seed) -> Sample:
        index = recorded_index(seed, len(self.recorded.Y))
        problem = select(self.recorded, slice(index, index + 1))
        slots = {name: x for name in ("Y", "X", "phases") if (x := getattr(problem, name)) is not None}
        order = torch.from_numpy(seed.generator("pilots").permutation(self.T))
        held, kept = (
            {name: x[..., part.sort().values] for name, x in slots.items()}
            for part in order.tensor_split([self.T // _EVERY])
        )
        return Sample(problem._replace(**kept), held)

    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        return concatenate([self._split(seed) for seed in seeds])
