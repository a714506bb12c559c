"""Random streams that depend on a seed and a draw's number alone."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.errors import InputError

Stream = Literal["test", "train", "validation"]
_STREAMS = ("test", "train", "validation")
_PARTS = (
    "link", "users", "pilots", "noise", "phases", "level", "direct", "elevations", "motion", "sizes",
    "powers", "delays", "offsets", "oscillator", "interferers", "interference", "dc_offset", "gaps", "states",
    "gains", "distances",
)  # fmt: skip


class Seed(NamedTuple):
    """Names one draw. Streams are independent, so that no seed trains on a test draw."""

    seed: int
    stream: Stream
    draw: int

    def generator(self, part: str) -> np.random.Generator:
        """A generator per part of the draw, so that changing T or the noise keeps the channels."""
        if part not in _PARTS:
            raise InputError(f"unknown part {part!r} of a draw: choose from {', '.join(_PARTS)}")
        key = (_STREAMS.index(self.stream), self.draw, _PARTS.index(part))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def stack(arrays: list[np.ndarray]) -> Tensor:
    """One complex128 tensor with a leading axis of draws."""
    return torch.from_numpy(np.ascontiguousarray(np.stack(arrays), dtype=complex))
