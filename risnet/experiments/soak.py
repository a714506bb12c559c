"""Small random problems of every kind, to find crashes, NaNs and failures that are trusted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from risnet.api import ESTIMATORS
from risnet.channels.radio import Radio
from risnet.channels.seeds import Seed
from risnet.checks.scoring import errors_of
from risnet.checks.trust import judged
from risnet.core.arrays import Array, upright_cosines
from risnet.core.phases import PATTERNS, draw_phases
from risnet.core.problem import Problem, Sample, phases_vary
from risnet.core.sampling import complex_normal
from risnet.core.trees import move
from risnet.estimators.message_passing.scaling import suits_algorithm1

# So many problems share their sizes, their kind of pattern and what is given.
BATCH = 25
# One batch in so many has a faulty radio, with one or two of these, each up to this strength.
_FAULTY = 3
_STRONGEST = {
    "offset_turns": 1.0, "phase_noise_deg": 10.0, "interference_db": 10.0, "dc_offset_db": 0.0,
    "burst_share": 0.1, "lost_share": 0.2, "amplitude_dip": 0.8, "state_error_deg": 25.0,
    "gain_error_deg": 30.0, "dead_share": 0.2,
}  # fmt: skip


class Tally(NamedTuple):
    """Counts of draws. A failure has an error above 0 dB."""

    draws: int = 0
    crashed: int = 0
    not_finite: int = 0
    trusted: int = 0
    failed: int = 0
    failed_and_trusted: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(sum, zip(self, other, strict=True)))

    @property
    def faults(self) -> int:
        return self.crashed + self.not_finite + self.failed_and_trusted


def _size(rng: np.random.Generator, most: int) -> int:
    """From 1 to `most`, uniform in its logarithm."""
    return int((most + 1) ** rng.random())


def _paths(rng: np.random.Generator, array: Array, count: int, waves: bool) -> np.ndarray:
    """(size, count) responses of unit power: plane waves, or with independent entries."""
    if not waves:
        return complex_normal(rng, array.size, count)
    angles = rng.uniform(-np.pi / 2, np.pi / 2, (2, count))
    return array.steering(*upright_cosines(*angles)) * array.size**0.5


def is_faulty(index: int) -> bool:
    """Whether that batch has a faulty radio."""
    return index % _FAULTY == 1


def _radio(rng: np.random.Generator) -> Radio:
    faults: dict[str, Any] = {}
    for name in rng.choice(list(_STRONGEST), _size(rng, 2), replace=False):
        most, share = _STRONGEST[name], rng.random()
        faults[str(name)] = most + 20 * np.log10(share) if name.endswith("_db") else most * share
    return Radio(**faults)


def _draw(
    rng: np.random.Generator, bs: Array, ris: Array, K: int, T: int, pattern: str, radio: Radio, seed: Seed
) -> list[np.ndarray]:
    """Y, X, H_bar, the noise variance, the phases, H_RB and H_UR."""
    waves = rng.random() < 0.5

    def link(rank: int) -> np.ndarray:
        gains = complex_normal(rng, rank) / rank**0.5
        return _paths(rng, bs, rank, waves) * gains @ _paths(rng, ris, rank, waves).T

    most_rank = 2 * min(bs.size, ris.size)
    H_bar, fast = link(_size(rng, most_rank)), link(_size(rng, most_rank))
    H = H_bar + fast * np.linalg.norm(H_bar) / np.linalg.norm(fast) * 10 ** -rng.uniform(0.3, 2)
    paths = _size(rng, 6)
    U = np.stack([_paths(rng, ris, paths, waves) @ complex_normal(rng, paths) for _ in range(K)], 1)
    U = U / np.linalg.norm(U, axis=0) * 10 ** rng.uniform(-0.25, 0.25, K) * 10 ** rng.uniform(-5, 2)
    X = complex_normal(rng, K, T) if rng.random() < 0.5 else 1j ** rng.integers(4, size=(K, T))
    phases = draw_phases(pattern, ris.size, T, _size(rng, 2), rng)
    phases = phases if phases is not None and phases.any() else np.ones((ris.size, T), complex)
    gains, alive = radio.gains(seed, bs.size, ris.size)
    clean = H * gains @ (radio.applied(phases, 2, seed) * (U @ radio.sent(X, seed, seed)))
    noise = 0 if rng.random() < 0.1 else np.mean(np.abs(clean) ** 2) * 10 ** -rng.uniform(-2, 6)
    Y = radio.received(clean + noise**0.5 * complex_normal(rng, *clean.shape), clean, bs, seed, seed) * alive
    return [Y, X, H_bar * gains, np.array(noise), phases, H * gains, U]


def random_sample(seed: int, index: int, draws: int = BATCH, faulty: bool = False) -> Sample:
    """Batch `index` of a seed: any rank, an SNR from -20 dB to noiseless, and either precision."""
    rng = np.random.default_rng([seed, index])
    bs, ris = Array(_size(rng, 24)), Array((_size(rng, 4), _size(rng, 4)))
    K, T, pattern = _size(rng, 6), _size(rng, 64), PATTERNS[index % len(PATTERNS)]
    blind, without_noise, single = rng.random(3) < (0.3, 0.5, 0.8)
    radio = _radio(rng.spawn(1)[0]) if faulty else Radio()
    seeds = (Seed(seed, "test", BATCH * index + draw) for draw in range(draws))
    drawn = zip(*(_draw(rng, bs, ris, K, T, pattern, radio, x) for x in seeds), strict=True)
    Y, X, H_bar, noise, phases, H, U = (torch.from_numpy(np.stack(parts)) for parts in drawn)
    blind = blind and pattern != "constant" and bool(phases_vary(phases).all())
    problem = Problem(
        Y, X, None if blind else H_bar, ris.shape, None if without_noise else noise.double(),
        None if pattern == "constant" else phases,
    )  # fmt: skip
    return move(Sample(problem, {"H_RB": H, "H_UR": U}), dtype=torch.complex64 if single else None)


@torch.no_grad()
def tally_of(name: str, sample: Sample) -> Tally:
    estimator, problem = ESTIMATORS[name](), sample.problem
    estimate = judged(problem, estimator(problem), estimator)
    numbers = [
        *estimate.means.values(),
        estimate.H_RB.var,
        estimate.H_UR.var,
        *(estimate.predicted_nmse or {}).values(),
    ]
    finite = torch.stack([x.reshape(len(x), -1).isfinite().all(1) for x in numbers]).all(0)
    errors = errors_of(estimator, estimate, sample)
    failed = torch.stack([~(errors[key] <= 1) for key in errors.keys() & {"H_UR", "cascade"}]).any(0)
    counts = ~finite, estimate.trusted, failed, failed & estimate.trusted
    return Tally(len(failed), 0, *(int(x.sum()) for x in counts))


def soak(problems: int, seed: int, device: torch.device) -> Iterator[tuple[int, str, Tally, str]]:
    """For each batch and each estimator that takes it: its index, the name, a tally, and any crash."""
    for index, first in enumerate(range(0, problems, BATCH)):
        sample = move(random_sample(seed, index, min(BATCH, problems - first), is_faulty(index)), device)
        problem, draws = sample.problem, len(sample.problem.Y)
        assert isinstance(problem, Problem)
        takes = {
            "algorithm1": suits_algorithm1(problem),
            "structured": problem.H_bar is not None,
            "joint": True,
        }
        for name in filter(takes.get, takes):
            try:
                yield index, name, tally_of(name, sample), ""
            except Exception as error:  # Finding these is the purpose.
                yield index, name, Tally(draws, crashed=draws), repr(error)
