"""Input that can be read, but likely not as it was meant. Each message names the variable and the remedy."""

import math
import re
from collections.abc import Collection, Iterator, Mapping

from torch import Tensor

from risnet.checks.readings import has_complex_input
from risnet.core.problem import GEOMETRY, AnyProblem, Problem, Sizes, sizes_of
from risnet.io.variables import described

_LIKE = {
    "X": "pilot|^tx$|symbol",
    "phases": "phase|theta|(?<![a-z])(phi|psi)(?![a-z])|reflect|pattern",
    "H_direct": r"direct(?!o|i)|^h_?d$|^h_?(ub|bu)$",
    "H_bar": "bar$",
    "noise_var": "noise_?(var|pow)|^n_?0$|sigma_?(2|sq)",
} | {key: f"^{key}$" for key in GEOMETRY}
_IMAGINARY = "imag|(^|[._y])(im|i|q)($|[._y])"
_OF_A_BAND = "sub_?carr|freq|tones|^f$"


def doubtful_phases(phases: Tensor | None) -> Iterator[str]:
    """From the phases in the type that they were given in."""
    if phases is not None and not phases.is_complex() and bool((phases != phases.flatten()[0]).any()):
        off = phases == 0
        if bool((off | (phases == 1)).all()):
            yield (
                "phases holds only 0 and 1, and 0 was read as off. If they are the bits of a +-1 surface, "
                "give states=2, which is 1 - 2 * bits. To confirm on/off, give states=[0,1]"
            )
        elif not bool((off | ((phases.abs() - 1).abs() < 1e-3)).all()):
            yield (
                "phases is real, and was read as amplitudes. If it holds angles, give exp(1j * angle). "
                "To confirm amplitudes, give them as complex numbers"
            )


def doubtful_y(Y: Tensor, problem: AnyProblem) -> Iterator[str]:
    """From Y in the type that it was given in. Beside complex pilots or phases, the verdict speaks."""
    if not Y.is_complex() and not bool(has_complex_input(problem).all()):
        yield (
            "Y is real, and was read as the whole signal. If it holds I and Q, name their axis 2, as in "
            "axes.Y=MT2; one of them alone gives wrong channels. To confirm it, give Y as complex numbers"
        )


def doubtful_spacing(problem: AnyProblem) -> Iterator[str]:
    """Of elements as far apart as groups of them. A group's cascade has a rank above one, and no verdict can
    tell: the estimator takes the other ranks for interferers or noise.
    """
    if isinstance(problem, Problem) and min(sizes_of(problem).M, sizes_of(problem).K) > 1:
        sides = zip(problem.ris.shape, problem.ris.spacing, strict=True)
        if any(count > 1 and spacing >= 1 for count, spacing in sides):
            yield (
                "ris_spacing is a wavelength or more. If each element stands for a group, then with several "
                "antennas and users even trusted draws can be far worse than predicted. Give each real "
                "element its row of phases, and sum the cascade over each group (docs/trust.md)"
            )


def imaginary_part(name: str, shapes: Mapping[str, tuple[int, ...] | None]) -> str | None:
    """The variable that looks like the imaginary part of the one of that `name`."""
    alike = (other for other, shape in shapes.items() if other != name and shape == shapes.get(name, "none"))
    return next((other for other in alike if re.search(_IMAGINARY, other, re.IGNORECASE)), None)


def _has_shape(shape: tuple[int, ...], wanted: tuple[int, ...], draws: int) -> bool:
    """Whether it is that matrix, possibly transposed, and possibly with an axis of draws."""
    forms = {form for sides in (wanted, wanted[::-1]) for form in (sides, (draws, *sides), (*sides, draws))}
    return any(
        [side for side in shape if side != 1] == [side for side in form if side != 1] for form in forms
    )


def overlooked(
    sizes: Sizes, draws: int, used: Collection[str], ignored: Mapping[str, tuple[int, ...] | None]
) -> dict[str, str]:
    """A message for each `ignored` variable that has the shape, or the name, of an input not among `used`."""
    (M, L, K, T), found = sizes, {}
    shapes: dict[str, list[tuple[int, ...]]] = {
        # Those of all slots, or the square ones of a round.
        "X": [*((k, T) for k in range(1, T + 1)), *((k, k) for k in range(2, T) if T % k == 0)],
        "phases": [(L, T), (L + 1, T), (L, L, T)],
        "H_direct": [(M, K)],
        "H_bar": [(M, L)],
    }
    for name, shape in ignored.items():
        leaf = name.rpartition(".")[2].lower()
        if 0 in (shape or ()) or leaf.startswith("true_"):
            continue
        absent = [key for key in _LIKE if key not in used]
        # A cell array or a list has no shape. One with a shape must have room for its key's first axis.
        fitting = [
            key
            for key in absent
            if key not in shapes or shape is None or math.prod(shape) % shapes[key][0][0] == 0
        ]
        by_name = [
            key for key in fitting if re.search(_LIKE[key], leaf) and (shape is not None or key in shapes)
        ]
        by_shape = [
            key for key in absent if shape and any(_has_shape(shape, x, draws) for x in shapes.get(key, ()))
        ]
        if (
            "subcarriers" not in used
            and re.search(_OF_A_BAND, leaf)
            and shape
            and 1 < draws == math.prod(shape)
        ):
            by_name = by_shape = ["subcarriers"]
        if keys := [key for key in by_shape if key in by_name] or by_shape or by_name:
            remedy = f"give names.{keys[0]}={name}" if shape is not None else "store it as one numeric array"
            found[name] = (
                f"{described(name, shape)} was ignored, but may be {' or '.join(keys)}. If it is, {remedy}"
            )
    return found


def overlooked_direct_path(
    M: int, K: int, draws: int, ignored: Mapping[str, tuple[int, ...] | None]
) -> list[str]:
    """`overlooked` for channels that come without H_direct."""
    return list(overlooked(Sizes(M, 1, K, 1), draws, _LIKE.keys() - {"H_direct"}, ignored).values())
