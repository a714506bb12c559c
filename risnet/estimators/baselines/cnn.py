"""The usual learned baseline: a convolutional denoiser of the linear estimate."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv3d, pad, softplus

from risnet.core.band import Band
from risnet.core.errors import check_count
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, Problem, sizes_of, subcarriers_in
from risnet.estimators.baselines.lmmse import CascadeLMMSE

# Below this share of the mean power, bins look alike to the network. It is part of a checkpoint.
_FLOOR = 1e-3


class ConvDenoiser(CascadeLMMSE):
    """Each user's LMMSE cascade, which is least squares at a high SNR, through a convolutional network.

    Untrained, it changes nothing. Unlike DnCNN on the real and imaginary parts, it works
    on the 3-D spectrum over the antennas and the surface's two axes, where a path is
    compact. From the powers there it gives a real gain for each bin, so it serves any size, scale and phase.

    Args:
        layers: convolutions of 3 x 3 x 3 bins.
        channels: between them.
    """

    kind, casts_weights = "cnn", True

    def __init__(self, layers: int = 4, channels: int = 12) -> None:
        super().__init__()
        self.settings = {"layers": layers, "channels": channels}
        widths = [3, *[check_count("channels", channels)] * (check_count("layers", layers) - 1), 1]
        self.convolutions = nn.ModuleList(nn.Conv3d(*sizes, 3) for sizes in pairwise(widths))
        for weight in self.convolutions[-1].parameters():
            nn.init.zeros_(weight)

    def work_bytes(self, problem: AnyProblem) -> float:
        M, L, K, _ = sizes_of(problem)
        # A convolution on a CPU may unfold its input into all 27 shifts.
        return super().work_bytes(problem) + 4.0 * 30 * self.settings[
            "channels"
        ] * M * L * K * subcarriers_in(problem)

    def _regress(self, problem: Problem, S: Tensor, noise: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        (C, iterations), axes = super()._regress(problem, S, noise, band), (2, 3, 4)
        spectra = torch.fft.fftn(C.unflatten(2, (-1, *problem.ris_shape[::-1])).transpose(1, 2), dim=axes)
        power = abs2(spectra)
        power = power / (power.mean(axes, True) + 1e-300)
        # The users share the link, so their mean shows its beams. Short pilots measure only a share of C.
        measured = torch.full_like(power, min(S.shape[2] / S.shape[1], 1))
        x = torch.stack((power, power.mean(1, True).expand_as(power), measured), 2).flatten(0, 1)
        x = (x + _FLOOR).log().float() / 2
        for index, convolution in enumerate(self.convolutions):
            weight, bias = (weights.to(x) for weights in convolution.parameters())
            x = conv3d(pad(x.relu() if index else x, (1,) * 6, "circular"), weight, bias)
        gains = softplus(x).view_as(power) / math.log(2)
        return torch.fft.ifftn(spectra * gains, dim=axes).transpose(1, 2).flatten(2), iterations
