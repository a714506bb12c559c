"""The tracker as users hold it: blocks in, judged estimates out."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch

from risnet.checks.concerns import concerns
from risnet.checks.trust import judged
from risnet.core.devices import exact_products, resolve_device
from risnet.core.errors import InputError, ResultWarning, check_count, check_flags
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.faults import no_faults
from risnet.core.limits import check_size
from risnet.core.problem import GEOMETRY, AnyProblem, Problem, check_link_or_phases, phases_vary, sizes_of
from risnet.core.reasons import Reason
from risnet.core.trees import chunks, concatenate, map_tensors, move
from risnet.estimators.base import narrowband
from risnet.estimators.joint.module import Joint
from risnet.estimators.structured.module import Structured
from risnet.io.assemble import from_arguments
from risnet.io.named import as_tensor
from risnet.sites import saving
from risnet.sites.files import as_site, with_site
from risnet.sites.site import Site
from risnet.sites.tracking import Memory, Step, step

_UNEXPLAINED = (Reason.MISFIT, Reason.REFUTED, Reason.NOISE)


def _alike(estimate: Estimate, problem: Problem, with_site: bool) -> Estimate:
    """`estimate` with the fields of every other block's, whichever way it was made."""
    (M, _, K, _), predicted = sizes_of(problem), estimate.predicted_nmse or {}
    nothing = problem.Y.new_zeros(1, M, K)
    names = ("cascade", "H_RB", "H_UR") if with_site else ("cascade",)
    return estimate._replace(
        channels=estimate.channels
        | {"H_direct": estimate.channels.get("H_direct", Gaussian(nothing, nothing.real + torch.nan))},
        predicted_nmse={
            name: predicted.get(name, torch.ones_like(estimate.converged)).double() for name in names
        },
        faults=estimate.faults or no_faults(problem.Y, K),
        noise_seen=None,
    )


class Tracker:
    """Estimates consecutive blocks of one site, each from itself and those before it.

    It learns the link and each user's paths and their Doppler shifts, and starts afresh on what changes.

    Args:
        ris_shape: (L1, L2). A `site` supplies it, and the rest of the geometry.
        site: what `calibrate` returned, or its file. None starts from nothing.
        window: the blocks that it remembers. An update's time and memory grow with it.
        mend: find and compensate hardware faults, as `Joint` does.
        device: where to compute and return; None is the device of Y.
        **geometry: `bs_shape`, `bs_spacing` and `ris_spacing`, as in `make_problem`.

    Attributes:
        blocks: how many it has taken.
    """

    def __init__(
        self,
        ris_shape: Any = None,
        site: Site | str | Path | None = None,
        *,
        window: int = 10,
        mend: bool = True,
        device: str | torch.device | None = None,
        **geometry: Any,
    ) -> None:
        if unknown := geometry.keys() - GEOMETRY.keys():
            raise InputError(f"unknown argument {unknown.pop()}: the geometry is {', '.join(GEOMETRY)}")
        if isinstance(ris_shape, Site | str | Path):
            raise InputError("a tracker's first argument is ris_shape: give a site as site=")
        if ris_shape is None and site is None:
            raise InputError("a tracker needs ris_shape, or a site")
        self.site, self.window = (
            None if site is None else as_site(site),
            check_count("window", window, least=2),
        )
        check_flags(mend=mend)
        self.mend = mend
        self.device = None if device is None else resolve_device(device)
        given = {"ris_shape": ris_shape, **geometry}
        self.geometry = {name: as_tensor(name, x).tolist() for name, x in given.items() if x is not None}
        self.blocks = 0
        self._memory: Memory | None = None
        # The sizes of the blocks so far; the block of the last change; and whether the site has proved wrong.
        self._sizes: str | None = None
        self._changed: int | None = None
        self._stale = False

    def update(
        self,
        Y: Any,
        X: Any = None,
        phases: Any = None,
        *,
        noise_var: Any = None,
        H_direct: Any = None,
        axes: Mapping[str, str] | None = None,
        states: Any = None,
    ) -> Estimate:
        """Take the next block, and return its channels as `estimate` would.

        Args:
            Y: (M, T), for any T. With a first axis, Y, X and `phases` are several blocks.
            X: (K, T). A user who is silent in a block keeps its row, as zeros.
            phases: (L, T).
            noise_var, H_direct, axes, states: as in `make_problem`.
        """
        arrays = {
            "Y": Y,
            "X": X,
            "phases": phases,
            "noise_var": noise_var,
            "H_direct": H_direct,
            "axes": axes,
            "states": states,
            **self.geometry,
        }
        arrays = {name: x for name, x in arrays.items() if x is not None}
        assembled = from_arguments(
            arrays if self.site is None else with_site(arrays, self.site), self.blocks > 0
        )
        problem = move(assembled.sample.problem, self.device)
        result = concatenate([self.take(block) for block in chunks(problem, 1)])
        for concern in concerns(problem, result).values():
            warnings.warn(concern, ResultWarning, stacklevel=2)
        result = assembled.whole(result)
        return result if assembled.batched else map_tensors(lambda x: x[0], result)

    @torch.no_grad()
    def take(self, block: AnyProblem) -> Estimate:
        """The judged estimate of a checked problem of one draw. Its H_bar, if any, is the site's."""
        problem = narrowband(block, "the tracker")
        M, L, K, T = sizes_of(problem)
        sizes = f"M = {M}, K = {K} and a {problem.ris_shape[0]}x{problem.ris_shape[1]} surface"
        sizes += "".join(f", {name} = {x}" for name, x in problem._named().items())
        if self._sizes not in (None, sizes):
            raise InputError(
                f"this block has {sizes}, and the earlier ones had {self._sizes}: start a new tracker. "
                "A silent user keeps its row of X, as zeros"
            )
        size = self.window * Joint().work_bytes(problem)
        check_size(
            f"a window of {self.window} blocks with L = {L}, T = {T}",
            size,
            "use a smaller window",
            problem.Y.device,
        )
        found, stale = (
            self._tracked(problem) if self._fits_window(problem) else (self._alone(problem), self._stale)
        )
        estimate, changed = found.estimate, self.blocks if found.changed else self._changed
        assert estimate.verdict is not None
        if changed is not None and self.blocks - changed < self.window - 1 and found.memory is not None:
            estimate = estimate._replace(verdict=torch.full_like(estimate.verdict, Reason.CHANGED))
        if stale and not self._stale:
            message = f"block {self.blocks + 1} contradicts the site, so the tracker goes on without it"
            warnings.warn(message, ResultWarning, stacklevel=4)
        # Nothing is kept until here, so a block that fails or is interrupted leaves the tracker as it was.
        self._memory, self._sizes, self._changed, self._stale = found.memory, sizes, changed, stale
        self.blocks += 1
        return _alike(estimate, problem, self.site is not None)

    def _fits_window(self, problem: Problem) -> bool:
        """Whether its phases vary, or those of most blocks in the window do, which then hold the link."""
        if problem.phases is not None and bool(phases_vary(problem.phases)):
            return True
        kept = self._memory.blocks[1 - self.window :] if self._memory else []
        return 2 * sum(bool(phases_vary(block.data.phases)) for block in kept) > len(kept) + 1

    def _alone(self, problem: Problem) -> Step:
        """A block with constant phases, from the site alone."""
        check_link_or_phases(problem.H_bar, problem.phases)
        module = Structured()
        estimate = judged(problem, module(problem), module)
        if self._stale:
            estimate = estimate._replace(
                verdict=torch.full_like(estimate.converged, Reason.H_BAR, dtype=torch.int8),
                predicted_nmse=None,
            )
        return Step(None, estimate, False)

    def _tracked(self, problem: Problem) -> tuple[Step, bool]:
        """The block's step, and whether it did without the site. After a restart the site is tried again."""
        blind = problem._replace(H_bar=None)
        found = self._step(blind if self._stale else problem, self._memory)
        if self._stale and found.changed and found.memory is not None and len(found.memory.blocks) == 1:
            again = self._step(problem, None)._replace(changed=True)
            return (found, True) if again.estimate.verdict == Reason.H_BAR else (again, False)
        if found.estimate.verdict == Reason.H_BAR:
            return self._step(blind, None)._replace(changed=True), True
        return found, self._stale

    def _step(self, problem: Problem, memory: Memory | None) -> Step:
        """A judged step from `memory`, or from nothing if the block contradicts that.

        The window's rows cannot follow interferers, so a block that has some is estimated alone.
        """
        joint, settings = Joint(mend=self.mend), (self.blocks, self.window, self.mend)

        def attempt(exact: Problem) -> Step:
            known = memory and saving.like(memory, exact.Y)
            if known is not None and (found := step(known, exact, *settings)):
                return found
            found = step(None, exact, *settings) or Step(None, joint(exact), False)
            return found._replace(changed=known is not None)

        with exact_products(problem.Y) as dtype:
            found = attempt(move(problem, dtype=dtype))
        estimate = judged(problem, found.estimate.in_precision(problem.Y.dtype))
        doubtful = self.mend and estimate.verdict in _UNEXPLAINED and bool(joint.suits(problem))
        if doubtful and (alone := joint(problem)).faults.interferers:
            return Step(None, judged(problem, alone), False)
        return found._replace(estimate=estimate)

    def save(self, path: str | Path) -> None:
        """Write all that it knows to `path`, so that `Tracker.load` goes on exactly where it is."""
        saving.write(Path(path).expanduser(), {name: x for name, x in vars(self).items() if name != "device"})

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device | None = None) -> Self:
        """The tracker that `save` wrote to `path`. It computes on `device`, or else on that of Y."""
        known = saving.read(Path(path).expanduser())
        tracker = cls(site=known["site"], window=known["window"], device=device, **known["geometry"])
        vars(tracker).update(known)
        return tracker
