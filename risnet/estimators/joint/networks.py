"""What the joint estimator's small networks are made of."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from risnet.estimators.joint.adaptation import smooth
from risnet.estimators.joint.waves import Shape


class Perceptron(nn.Module):
    """Features (..., inputs) -> (...), typed and placed as the features. Untrained, it gives zero."""

    def __init__(self, inputs: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise((inputs, *widths)))
        self.output, self.direct = nn.Parameter(torch.zeros(widths[-1])), nn.Parameter(torch.zeros(inputs))
        self.bias = nn.Parameter(torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        x = features
        for layer in self.hidden:
            x = nn.functional.silu(nn.functional.linear(x, *(weight.to(x) for weight in layer.parameters())))
        return x @ self.output.to(x) + features @ self.direct.to(x) + self.bias.to(x)


def surroundings(x: Tensor, shape: Shape, reach: int = 1) -> Tensor:
    """Spectra (..., L) -> (4, ..., L): each bin, its neighbours within `reach`, its row and its column."""
    grid, near = x.unflatten(-1, shape[::-1]), x
    for _ in range(reach):
        near = smooth(near, shape)
    return torch.stack((x, near, *(grid.mean(axis, True).expand_as(grid).flatten(-2) for axis in (-1, -2))))
