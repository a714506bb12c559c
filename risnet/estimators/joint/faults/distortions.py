"""The parts of the operator that a radio's faults add, by their fields of `Faults`."""

from torch import Tensor

from risnet.estimators.joint.faults.evidence import Distortion
from risnet.estimators.joint.faults.offsets import FrequencyOffsets
from risnet.estimators.joint.faults.phase_noise import PhaseNoise
from risnet.estimators.joint.faults.response import Response
from risnet.estimators.joint.grid import Grid

DISTORTIONS: dict[str, type[Distortion]] = {
    "frequency_offsets": FrequencyOffsets,
    "phase_track": PhaseNoise,
    "element_response": Response,
}


def no_distortions(X: Tensor) -> dict[str, Distortion]:
    return {name: kind.first_guess(X) for name, kind in DISTORTIONS.items()}


def distorted(X: Tensor, phases: Tensor, parts: dict[str, Distortion], grid: Grid) -> tuple[Tensor, Tensor]:
    for part in parts.values():
        X, phases = part.applied(X, phases, grid)
    return X, phases
