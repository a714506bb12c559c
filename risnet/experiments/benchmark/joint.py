"""The joint estimator's time for a draw with its verdict: beside its matrix products, and on all threads."""

from functools import partial
from typing import NamedTuple

import torch

from risnet.checks.batches import judged_chunks
from risnet.checks.trust import judged
from risnet.core.devices import threads
from risnet.core.metrics import decibels, score
from risnet.estimators.joint.module import Joint
from risnet.experiments.benchmark.floor import Recorder
from risnet.experiments.benchmark.sizes import Size, pilots_alone
from risnet.experiments.benchmark.timing import interleaved

# The arguments of `pilots_alone`, which run with the default settings.
USUAL = (((8, 8), 256), ((16, 16), 512), ((32, 32), 1024), ((32, 32), 1024, 8, True))
# The batch that threads share: its size, and its draws for each thread.
BATCH, DRAWS_A_THREAD = ((16, 16), 512), 16


class Timing(NamedTuple):
    """Means over the draws. `floor` is the seconds of a draw's matrix products alone."""

    ris_shape: tuple[int, int]
    T: int
    K: int
    rounds: bool
    layers: float
    error_db: float
    seconds: float
    floor: float


def timing(size: Size, estimator: Joint, device: torch.device, repeats: int) -> Timing:
    """The best of `repeats` rounds, each of which times the estimator and then its products."""
    (problem, truth), x = size.sample(device), size.scenario
    problem, draws = problem._replace(noise_var=None), len(problem.Y)
    # Without gradients it would run in inference mode, where a product is not yet split into its kernels.
    with torch.enable_grad(), Recorder(once_each=True) as recorder:
        result = estimator(problem)
    works = [lambda: judged(problem, estimator(problem), estimator), recorder.repeat]
    taken, floor = (seconds / draws for seconds in interleaved(works, device, repeats))
    error_db = float(decibels(score(result.means, truth, result.subcarriers)["cascade"].mean()))
    layers, rounds = float(result.iterations.double().mean()), getattr(x, "rounds", False)
    return Timing(x.ris_shape, x.T, x.K, rounds, layers, error_db, taken, floor)


def by_threads(count: int, repeats: int) -> dict[int, float]:
    """The seconds a draw of a batch, as `risnet estimate` runs it on one thread and on `count`."""
    draws, cpu = DRAWS_A_THREAD * count, torch.device("cpu")
    problem = pilots_alone(*BATCH).sample(cpu, draws).problem._replace(noise_var=None)

    def work(used: int) -> None:
        with threads(used):
            list(judged_chunks(Joint(), problem))

    taken = interleaved([partial(work, 1), partial(work, count)], cpu, repeats)
    return {1: taken[0] / draws, count: taken[1] / draws}
