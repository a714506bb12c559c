"""Input that can be read, but likely not as it was meant. Each message names the variable and the remedy."""

import re
from collections.abc import Iterator, Mapping

from torch import Tensor

from risnet.core.problem import GEOMETRY, Problem, sizes_of
from risnet.io.variables import described

_LIKE = {
    "phases": "phase|theta|phi(?!l)|psi|reflect|pattern",
    "H_direct": r"direct(?!o|i)|^h_?d$|^h_?(ub|bu)$",
    "H_bar": "bar$",
    "noise_var": "noise_?(var|pow)|^n_?0$|sigma_?(2|sq)",
} | {key: f"^{key}$" for key in GEOMETRY}


def doubtful_values(matrices: Mapping[str, Tensor], draws: int) -> Iterator[str]:
    """From a problem's matrices in the types that they were given in."""
    phases = matrices.get("phases")
    if phases is not None and not phases.is_complex() and bool((phases != phases.flatten()[0]).any()):
        off = phases == 0
        if bool((off | (phases == 1)).all()):
            yield (
                "phases holds only 0 and 1, and 0 was read as off. If they are the bits of a +-1 surface, "
                "give 1 - 2 * bits. To confirm on/off, give them as complex numbers"
            )
        elif not bool((off | ((phases.abs() - 1).abs() < 1e-3)).all()):
            yield (
                "phases is real, and was read as amplitudes. If it holds angles, give exp(1j * angle). "
                "To confirm amplitudes, give them as complex numbers"
            )
    if draws == 2 and not any(x.is_complex() and bool(x.imag.any()) for x in matrices.values()):
        yield (
            "all arrays are real and there are exactly 2 draws. If that axis holds real and imaginary parts, "
            "join them as complex numbers"
        )


def _has_shape(shape: tuple[int, ...], wanted: tuple[int, ...], draws: int) -> bool:
    """Whether it is that matrix, possibly transposed, and possibly with an axis of draws."""
    forms = {form for sides in (wanted, wanted[::-1]) for form in (sides, (draws, *sides), (*sides, draws))}
    return any(
        [side for side in shape if side != 1] == [side for side in form if side != 1] for form in forms
    )


def overlooked(
    problem: Problem, used: tuple[str, ...], ignored: Mapping[str, tuple[int, ...] | None]
) -> dict[str, str]:
    """A message for each `ignored` variable that has the shape, or the name, of an input that is absent."""
    (M, L, K, T), draws, found = sizes_of(problem), len(problem.Y), {}
    shapes: dict[str, list[tuple[int, ...]]] = {
        "phases": [(L, T), (L + 1, T), (L, L, T)],
        "H_direct": [(M, K)],
        "H_bar": [(M, L)],
    }
    for name, shape in ignored.items():
        leaf = name.rpartition(".")[2].lower()
        if shape is None or 0 in shape or leaf.startswith("true_"):
            continue
        absent, scalar = [key for key in _LIKE if key not in used], max(shape, default=1) == 1
        by_name = [key for key in absent if re.search(_LIKE[key], leaf) and not (scalar and key in shapes)]
        by_shape = [key for key in absent if any(_has_shape(shape, x, draws) for x in shapes.get(key, ()))]
        if keys := [key for key in by_shape if key in by_name] or by_shape or by_name:
            found[name] = (
                f"{described(name, shape)} was ignored, but may be {' or '.join(keys)}. If it is, give "
                f"names.{keys[0]}={name}"
            )
    return found
