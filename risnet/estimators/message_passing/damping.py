"""The controller: it chooses the damping step and accepts or rejects a proposal, by masks."""

from typing import NamedTuple

import torch
from torch import Tensor

WINDOW = 11
GROWTH, SHRINKAGE = 1.1, 0.5
ADAPTIVE_RANGE = (0.05, 0.5)


def damp(old: Tensor, new: Tensor, step: Tensor) -> Tensor:
    """old + step (new - old). `lerp` is one eager kernel, but compiles to slower code than the sum."""
    return old * (1 - step) + new * step if torch.compiler.is_compiling() else torch.lerp(old, new, step)


class Control(NamedTuple):
    """Per draw: the step (B,), its (B,) limits, and the last accepted costs (B, WINDOW).

    A constant step is the case of equal limits: at the lower limit every finite proposal passes.
    `first` (B,) is 1 before the first iteration, which is undamped, and 0 after it.
    """

    step: Tensor
    least: Tensor
    most: Tensor
    costs: Tensor
    first: Tensor

    @staticmethod
    def start(damping: float | str, like: Tensor) -> "Control":
        """A controller for the draws of `like` (B,). `damping` is "adaptive" or a step."""
        least, most = ADAPTIVE_RANGE if isinstance(damping, str) else (damping, damping)
        step, low, high, first = (torch.full_like(like, value) for value in (least, least, most, 1))
        return Control(step, low, high, like.new_full((like.shape[0], WINDOW), -torch.inf), first)

    @property
    def at_floor(self) -> Tensor:
        return self.step <= self.least

    def accepts(self, cost: Tensor) -> Tensor:
        """(B,) whether a proposal of this cost passes."""
        return cost.isfinite() & (self.at_floor | (cost < self.costs.amax(1)))

    def after(self, cost: Tensor, accepted: Tensor) -> "Control":
        """The controller once the proposal has been accepted or rejected."""
        step = torch.where(accepted, self.step * GROWTH, self.step * SHRINKAGE).clamp(self.least, self.most)
        costs = torch.where(accepted[:, None], torch.cat((self.costs[:, 1:], cost[:, None]), 1), self.costs)
        return Control(step, self.least, self.most, costs, torch.zeros_like(step))
