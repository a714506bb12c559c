"""What an estimator is given.

Every tensor has a leading axis of draws, of length B, or 1 where all draws share it.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from risnet.core.arrays import HALF_WAVELENGTH, Array, check_spacing
from risnet.core.band import Band, folded, repeated
from risnet.core.errors import ConstantPhasesError, InputError, check_shape
from risnet.core.power import abs2
from risnet.core.records import Extended, holding
from risnet.core.sampling import complex_normal
from risnet.core.trees import destination, move

# A fast part this many times stronger than H_bar more likely absorbs a mistake in the input.
IMPLAUSIBLE_FAST_POWER = 2.0
# So many random mixes of the elements show whether the phases vary.
_MIXES = 4


Spacing = float | tuple[float, float]
# The attributes of a physical problem that are not among the items of its tuple, and their defaults.
GEOMETRY: dict[str, Any] = {"bs_shape": None, "bs_spacing": HALF_WAVELENGTH, "ris_spacing": HALF_WAVELENGTH}
BAND = ("subcarriers", "carrier")


class _Items(NamedTuple):
    Y: Tensor
    X: Tensor
    H_bar: Tensor | None
    ris_shape: tuple[int, int]
    noise_var: Tensor | None = None
    phases: Tensor | None = None


class Problem(Extended, _Items):  # type: ignore[misc]
    """The physical form: Y = H_RB (phases * (H_UR X)) + N. `make_problem` builds and checks one.

    It unpacks into its first six attributes. The others go by name only, and last through `_replace`,
    pickling, collating and whatever rebuilds a named tuple from its type and its items.
    With `subcarriers` it is wideband: Y, X, H_bar and the phases have an axis of those after the draws, of
    length F, or 1 where all subcarriers share them.

    Attributes:
        Y: (B, M, T) received pilots, less the direct path if that was given.
        X: (B|1, K, T) transmitted pilots.
        H_bar: (B|1, M, L) known part of H_RB, Rician weight included, or None.
        ris_shape: (L1, L2); L1 runs fastest in the element index.
        noise_var: (B|1,) or None if unknown.
        phases: (B|1, L, T) reflection coefficients, or None for all ones.
        bs_shape: (M1, M2), or None for a line.
        bs_spacing, ris_spacing: in wavelengths, as in `Array`.
        subcarriers: the F offsets from the carrier, or None.
        carrier: its frequency in their unit, or None.
    """

    bs_shape: tuple[int, int] | None = None
    bs_spacing: Spacing = HALF_WAVELENGTH
    ris_spacing: Spacing = HALF_WAVELENGTH
    subcarriers: Band | None = None
    carrier: float | None = None

    def __new__(
        cls,
        Y: Tensor,
        X: Tensor,
        H_bar: Tensor | None,
        ris_shape: tuple[int, int],
        noise_var: Tensor | None = None,
        phases: Tensor | None = None,
        *,
        bs_shape: tuple[int, int] | None = None,
        bs_spacing: Spacing = HALF_WAVELENGTH,
        ris_spacing: Spacing = HALF_WAVELENGTH,
        subcarriers: Band | None = None,
        carrier: float | None = None,
    ) -> Self:
        named = zip(
            (*GEOMETRY, *BAND), (bs_shape, bs_spacing, ris_spacing, subcarriers, carrier), strict=True
        )
        kind = holding(cls, **{name: value for name, value in named if value != GEOMETRY.get(name)})
        ris_shape = tuple(ris_shape) if isinstance(ris_shape, list) else ris_shape  # As after `pin_memory`.
        return kind._make((Y, X, H_bar, ris_shape, noise_var, phases))

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As `Tensor.to`. A type, real or complex, sets the precision of its complex tensors."""
        return move(self, *destination(self, *arguments, **options))

    @property
    def bs(self) -> Array:
        """The base station's `Array`."""
        return Array(self.bs_shape or self.Y.shape[-2], self.bs_spacing)

    @property
    def ris(self) -> Array:
        """The surface's `Array`."""
        return Array(self.ris_shape, self.ris_spacing)


class AngularProblem(NamedTuple):
    """The angular form: Y = (H_0 + A_B S R) G X + N.

    Attributes:
        Y: (B, M, T) received pilots.
        X: (B|1, K, T) transmitted pilots.
        H_0: (B|1, M, L') the known part of H_RB times the surface's basis A_R.
        A_B: (B|1, M, M') the base station's steering vectors on its grid.
        R: (B|1, L', L') A_R^H A_R.
        noise_var: (B|1,) or None if unknown.
        lambda_S, lambda_G: (B|1,) the share of non-zero entries in S and in G, or None if unknown.
        tau_S, tau_G: (B|1,) the variance of those entries, or None if unknown.
    """

    Y: Tensor
    X: Tensor
    H_0: Tensor
    A_B: Tensor
    R: Tensor
    noise_var: Tensor | None = None
    lambda_S: Tensor | None = None
    lambda_G: Tensor | None = None
    tau_S: Tensor | None = None
    tau_G: Tensor | None = None

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As `Problem.to`."""
        return move(self, *destination(self, *arguments, **options))


AnyProblem = Problem | AngularProblem


class Design(NamedTuple):
    """Pilots X (K, T) and RIS patterns (L, T), None for all ones."""

    X: np.ndarray
    phases: np.ndarray | None


class Sample(NamedTuple):
    """A problem with its true channels, as scenarios and `load_problem` return it.

    Attributes:
        problem: what an estimator is given.
        truth: the true channels that are known, by name, for `score`. No estimator sees them.
    """

    problem: AnyProblem
    truth: dict[str, Tensor]

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As `Problem.to`."""
        return move(self, *destination(self, *arguments, **options))


class Sizes(NamedTuple):
    """Antennas, elements (or the points of their grid), users and slots."""

    M: int
    L: int
    K: int
    T: int


def sizes_of(problem: AnyProblem) -> Sizes:
    L = problem.ris.size if isinstance(problem, Problem) else problem.H_0.shape[2]
    return Sizes(problem.Y.shape[-2], L, *problem.X.shape[-2:])


def band_of(problem: AnyProblem) -> Band | None:
    return problem.subcarriers if isinstance(problem, Problem) else None


def subcarriers_in(problem: AnyProblem) -> int:
    """F, which is 1 for a narrowband problem."""
    return len(band_of(problem) or (0,))


def described(problem: AnyProblem) -> str:
    """Its sizes, for a message."""
    M, L, K, T = sizes_of(problem)
    return f"M={M}, K={K}, T={T}, L={L}" + f", F={subcarriers_in(problem)}" * (band_of(problem) is not None)


def each_subcarrier(problem: Problem) -> Problem:
    """The narrowband problem whose B F draws are the subcarriers of a wideband one."""
    if problem.subcarriers is None:
        return problem
    (B, F), noise = problem.Y.shape[:2], problem.noise_var
    arrays = {name: x for name in ("Y", "X", "H_bar", "phases") if (x := getattr(problem, name)) is not None}
    return problem._replace(
        **{name: folded(x, B, F) for name, x in arrays.items()},
        **dict.fromkeys(BAND),
        noise_var=noise if noise is None or len(noise) == 1 else repeated(noise, B * F),
    )


def lacks_link(problem: AnyProblem) -> bool:
    """Whether it comes without H_bar, so that each element's two channels have a free factor."""
    return isinstance(problem, Problem) and problem.H_bar is None


def known_link(problem: AnyProblem, user: str = "this estimator") -> Tensor:
    """H_bar or H_0. If there is none, the problem is refused on behalf of `user`."""
    link = problem.H_bar if isinstance(problem, Problem) else problem.H_0
    if link is None:
        raise InputError(f"{user} needs H_bar, and this problem has none: use estimator=joint")
    return link


def check_geometry(M: int, given: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The entries of `GEOMETRY` in `given`, as a `Problem` holds them. `prefix` goes before their names."""
    checked: dict[str, Any] = {}
    if given.get("bs_shape") is not None:
        checked["bs_shape"] = across, up = check_shape(f"{prefix}bs_shape", given["bs_shape"])
        if across * up != M:
            raise InputError(f"{prefix}bs_shape is {across}x{up}, but there are M = {M} antennas")
    for name in given.keys() & {"bs_spacing", "ris_spacing"}:
        across_step, up_step = pair = check_spacing(prefix + name, given[name])
        checked[name] = across_step if across_step == up_step else pair
    return checked


def check_link_or_phases(H_bar: Tensor | None, phases: Tensor | None) -> None:
    """Refuse a problem with neither H_bar nor phases (B|1, L, T) that vary in every draw."""
    if H_bar is None and (phases is None or not bool((vary := phases_vary(phases)).all())):
        where = (
            f" in draw {int(vary.long().argmin()) + 1} (counting from 1)"
            if phases is not None and vary.any()
            else ""
        )
        raise ConstantPhasesError(
            f"missing H_bar: with constant RIS phases{where}, nothing else tells the two channels apart. "
            "Give H_bar or a calibrated site, or vary the phases during the pilots and give them as "
            "`phases` (L x T)"
        )


def phases_vary(phases: Tensor) -> Tensor:
    """(B|1,) whether the slots have more than one pattern, up to a factor. A lone element always counts."""
    if phases.ndim == 4:
        return phases_vary(phases.flatten(0, 1)).view(phases.shape[:2]).any(1)
    mixes, lone = complex_normal(np.random.default_rng(0), _MIXES, phases.shape[1]), phases.shape[1] == 1
    phases = torch.as_tensor(mixes, device=phases.device).to(phases.dtype) @ phases.detach()
    phases = phases / phases.abs().amax((1, 2), keepdim=True)
    strongest = phases.take_along_dim(abs2(phases).sum(1, keepdim=True).argmax(2, keepdim=True), 2)
    other = phases - strongest * (strongest.mH @ phases) / abs2(strongest).sum(1, keepdim=True)
    return (abs2(other).amax((1, 2)) > 1e-8) | lone


def phases_of(problem: AnyProblem) -> Tensor | None:
    return problem.phases if isinstance(problem, Problem) else None
