"""Errors against the block's number: the tracker, each block alone, and an oracle."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from risnet.channels.scenario import PhysicalScenario
from risnet.core.metrics import decibels, score
from risnet.core.problem import Problem, Sample
from risnet.core.trees import chunks, concatenate, move
from risnet.estimators.joint.module import Joint
from risnet.experiments import style
from risnet.sites.tracker import Tracker

FORMAT_VERSION = 1
LABELS = {
    "tracker": "tracker",
    "joint": "joint, each block alone",
    "oracle": "oracle (true H_RB, true covariances)",
}
# The oracle's covariances come from so many blocks, the scored ones included.
_COVARIANCE_BLOCKS = 256


class Row(NamedTuple):
    """The cascade's NMSE in one block, counted from 1: its mean over the sites."""

    estimator: str
    block: int
    sites: int
    mean_db: float


def _oracle(sample: Sample, users: Tensor) -> dict[str, Tensor]:
    """LMMSE of each block alone, given its true H_RB and the covariance of each of `users` (n, L, K)."""
    problem, H = sample.problem, sample.truth["H_RB"]
    assert isinstance(problem, Problem) and problem.noise_var is not None
    vectors, values, _ = torch.linalg.svd(users.permute(2, 1, 0) / len(users) ** 0.5, full_matrices=False)
    rank = int((values > 1e-4 * values[:, :1]).sum(1).max())
    roots, found = (vectors * values[:, None])[..., :rank], []
    for (Y, X, _, _, _, phases), link in zip(chunks(problem, 1), H, strict=True):
        sent = roots.mT[..., None] * (X[0, :, None, None] * (1 if phases is None else phases[0]))
        images = (link @ sent.flatten(0, 1)).flatten(1)
        gram = images.conj() @ images.mT
        loading = problem.noise_var.mean() + 1e-12 * gram.abs().max()
        weights = torch.linalg.solve(gram + loading * torch.eye(len(gram)), images.conj() @ Y.flatten())
        found.append((roots @ weights.view(-1, rank, 1))[..., 0].T)
    return {"H_RB": H, "H_UR": torch.stack(found)}


@torch.no_grad()
def site_errors(
    scenario: PhysicalScenario, blocks: int, seed: int, device: torch.device, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Each contender's cascade NMSE (blocks,) at the site of one seed."""
    sample = scenario.sample(blocks, seed)
    problem, tracker = move(sample.problem, device, dtype), Tracker(scenario.ris_shape)
    means = {
        "tracker": concatenate([tracker.take(block).means for block in chunks(problem, 1)]),
        "joint": Joint()(problem).means,
        "oracle": _oracle(sample, scenario.sample(max(blocks, _COVARIANCE_BLOCKS), seed).truth["H_UR"]),
    }
    return {name: score(found, sample.truth)["cascade"].cpu() for name, found in means.items()}


def rows_of(sites: list[dict[str, Tensor]]) -> Iterator[Row]:
    for name in LABELS:
        means = decibels(torch.stack([errors[name] for errors in sites]).mean(0))
        yield from (Row(name, block, len(sites), x) for block, x in enumerate(means.tolist(), 1))


def block_figure(rows: list[Row]) -> Figure:
    figure, (panel,) = style.panels(1, 1)
    for name, label in LABELS.items():
        curve = [row for row in rows if row.estimator == name]
        panel.plot(
            [row.block for row in curve], [row.mean_db for row in curve], label=label, **style.look(name)
        )
    panel.set(xlabel="block", ylabel="NMSE of the cascade (dB)")
    style.legend_below(figure)
    return figure
