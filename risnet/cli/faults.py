"""The lines that tell of a radio's faults, and of what a verdict rests on."""

import math
from collections.abc import Iterator

import torch

from risnet.core.estimate import Estimate
from risnet.core.faults import Faults, listed, responded
from risnet.core.power import abs2
from risnet.core.problem import Problem
from risnet.core.trees import map_tensors, select

# A surface with up to so many states has each one's response printed.
_STATES = 8


def _decibels(ratio: torch.Tensor) -> str:
    return f"{10 * math.log10(float(ratio) + 1e-30):.1f} dB"


def _response(response: torch.Tensor, phases: torch.Tensor) -> str:
    angles = torch.unique(phases[phases != 0][:4096].angle().rad2deg().round() % 360)
    few = len(angles) <= _STATES
    angles = (angles if few else torch.arange(360.0)).double()
    nominal = torch.polar(torch.ones_like(angles), angles.deg2rad())
    ratios = responded(nominal[None], response[None])[0] / nominal
    gains, turns = 20 * ratios.abs().log10(), ratios.angle().rad2deg()
    if few:
        states = zip(angles.tolist(), gains.tolist(), turns.tolist(), strict=True)
        return "; ".join(f"at {angle:.0f}°, {gain:+.1f} dB and {turn:+.0f}°" for angle, gain, turn in states)
    return f"from {gains.min():+.1f} to {gains.max():+.1f} dB, and up to {turns.abs().max():.0f}°"


def _described(name: str, faults: Faults, draw: Problem) -> str:
    """One fault of one draw. `faults` has no axis of draws."""
    x = getattr(faults, name)
    if name in ("lost_slots", "bursts"):
        whole = x.all(-1, keepdim=True) & (x.ndim == 2)
        marks = {"subcarrier": whole.flatten(), "slot": (x & ~whole).reshape(-1, x.shape[-1]).any(0)}
        places = " and ".join(listed(kind, marked) for kind, marked in marks.items() if marked.any())
        return f"{'no signal' if name == 'lost_slots' else 'a burst'} in {places}, left out"
    if name == "dead_antennas":
        return f"no signal at {listed('antenna', x)}, left out. H_RB is zero there"
    if name == "dc_offset":
        offset, received = (abs2(part.to(torch.complex128)).mean() for part in (x, draw.Y))
        return f"a DC offset, {_decibels(offset / received)} relative to Y"
    if name == "interferers":
        count = f"{int(x)} interferer{'s' * (int(x) > 1)}"
        return f"{count}, {_decibels(faults.interference)} relative to the reflection"
    if name == "frequency_offsets":
        values = x[:1] if bool((x == x[0]).all()) else x
        turns = ", ".join(f"{value * draw.Y.shape[-1]:+.2f}" for value in values.tolist())
        kind = "a frequency offset of" if len(values) == 1 else "the users' frequency offsets,"
        return f"{kind} {turns} turns a block. The channels are those at its centre"
    if name == "phase_track":
        degrees = math.degrees(x.square().mean().sqrt())
        return f"phase noise or drift of {degrees:.1f}° rms. The channels are those at its mean"
    assert draw.phases is not None
    return (
        f"the elements depart from their nominal coefficients: {_response(x, draw.phases.cpu())}. "
        "The channels are those of the nominal part, and any constant part is a direct path"
    )


def lines_of(problem: Problem, result: Estimate) -> Iterator[str]:
    """One for each kind of fault, with the figures of the first draw that has it."""
    draws = len(result.converged)
    for name, found in result.faults.found().items() if result.faults else ():
        if bool(found.any()):
            first, count = int(found.nonzero()[0]), int(found.sum())
            faults = map_tensors(lambda x, first=first: x[first], result.faults)
            text = _described(name, faults, select(problem, slice(first, first + 1)))  # type: ignore[arg-type]
            where = f" in {count} of {draws} draws, first in draw {first + 1}" * (draws > 1)
            yield f"Fault{where}: {text}."
    if result.faults and bool((result.faults.anywhere() & ~result.trusted).any()):
        yield "Where a draw is not trusted, a fault may stand for another mismatch, such as a wrong layout."


def basis_of(result: Estimate) -> str:
    """What follows the count of trusted draws."""
    untested = int((result.trusted & ~result.tested).sum())
    if untested == 0:
        return ""
    which = "That" if untested == int(result.trusted.sum()) else f"For {untested} of them, that"
    return f" {which} rests on the model: no slots were held out to test it."
