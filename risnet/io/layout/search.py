"""Every reading of some arrays' axes that their shapes allow, the likeliest first."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from risnet.io.layout.axes import MATRICES, Axes, Shape, Sizes, absent, claimed, letters_of

# The orders of an array's axes. MATLAB's `h5write` and a transpose reverse them.
USUAL, OTHER, REVERSED_MATLAB, REVERSED_PYTHON, SCRAMBLED = range(5)
# The orders that a reading's arrays are in, from the likeliest.
_STYLES = (
    {USUAL}, {OTHER}, {USUAL, OTHER}, {REVERSED_MATLAB}, {REVERSED_PYTHON},
    {USUAL, OTHER, REVERSED_MATLAB, REVERSED_PYTHON, SCRAMBLED},
)  # fmt: skip
_DISORDERED, ANY_ORDER = 3, 5
# What one axis is tried as holding together.
_GROUPS = {"Y": ("QT", "T2", "2T"), "X": ("QT",), "phases": ("QT",)}
_SURFACES: tuple[set[str], ...] = (set(), {"L"}, {"H", "V"})


class Array(NamedTuple):
    """All that the search knows of one. `stated` is what the user has said of its axes."""

    key: str
    shape: Shape
    real: bool
    stated: Axes | None


class Question(NamedTuple):
    """The `arrays`, of which the first is the main one, and the sizes that are `known`.

    Attributes:
        draws_last: is the format's habit.  wideband: there are subcarriers, whatever `known` says of F.
        lone_user: X is absent or constant, so there is one user unless Y is despread.
    """

    arrays: tuple[Array, ...]
    known: tuple[tuple[str, int], ...]
    draws_last: bool
    wideband: bool
    lone_user: bool


class Cost(NamedTuple):
    """Why a reading is unlikely, the weightiest first.

    Attributes:
        guess: it invents subcarriers, or splits an axis.  omits: an array lacks its axis of M or K.
        real: it leaves Y real beside complex pilots or phases.
        disordered: a matrix is transposed, or another axis lies between its two.
        extras: its axes beyond rows, columns, draws and subcarriers.  style: an index of `_STYLES`.
    """

    guess: bool
    omits: bool
    real: bool
    disordered: bool
    extras: int
    style: int
    oddities: int


class Reading(NamedTuple):
    """Each array's axes. `labels` leaves out those of length 1, which change nothing."""

    cost: Cost
    axes: dict[str, Axes]
    labels: dict[str, Axes]
    sizes: Sizes


def orders_of(key: str, axes: Axes, draws_last: bool) -> set[int]:
    """Those that the axes are in. Patterns and real and imaginary parts may stand anywhere."""
    text, matrix = "".join(axes).replace("2", "").replace("HV", "L").replace("VH", "L"), MATRICES[key]
    if "T" in matrix and "T" not in text:
        text = text.replace("K" if key == "Y" and "K" in text else "Q", "T")
    text, usual = text.replace("Q", ""), ["BF" + matrix, matrix + "FB"]
    templates = [*usual[:: -1 if draws_last else 1], "BF" + matrix[::-1], matrix[::-1] + "FB"]
    return {i for i, x in enumerate(templates) if text == "".join(filter(text.__contains__, x))} or {
        SCRAMBLED
    }


def _letters(array: Array, kind: str) -> tuple[set[str], set[str]]:
    """Those that an array needs, and those it may have, if the main one has the `kind`: some of FQKT."""
    key, matrix = array.key, MATRICES[array.key]
    needed, barred = set(matrix) & set("NJ"), set("FQ") - set(kind) | set("2" * (not array.real))
    if key == "Y":
        return set(kind), set("BM" + kind + "2" * array.real)
    if key == "X":
        needed = {"T" if "T" in kind else "Q"}
    elif key == "phases":
        needed = {"Q" if "Q" in kind else "T"}
    return needed, set(letters_of(key)) - barred - set("HV" * (key != "phases"))


def _labellings(
    array: Array, letters: tuple[set[str], set[str]], sizes: Sizes, done: Axes = ()
) -> Iterator[tuple[Axes, Sizes]]:
    """All axes of `array` that begin with `done` and fit the `sizes`, and the sizes that follow from them."""
    (key, shape, _, stated), used = array, set("".join(done))
    if len(done) < len(shape):
        free = letters[1] - used
        options = [x for x in (*sorted(free), *_GROUPS.get(key, ())) if set(x) <= free]
        for group in options if stated is None else [stated[len(done)]]:
            more = claimed(sizes, key, group, shape[len(done)])
            if more is not None and (stated or len(group) == 1 or all(more[x] > 1 for x in group)):
                yield from _labellings(array, letters, more, (*done, group))
        return
    implied = dict.fromkeys(absent(key, done), 1)
    if used & {"H", "V"}:
        implied["L"] = math.prod(sizes[letter] for letter in used & set("LHV"))
    whole = letters[0] <= used and "L" not in absent(key, done) and (used & set("LHV")) in _SURFACES
    if (whole or stated is not None) and all(sizes.get(x, size) == size for x, size in implied.items()):
        yield done, sizes | implied


def _kinds(question: Question) -> Iterator[str]:
    """Which of subcarriers, patterns, despread users and slots the main array may have."""
    main = question.arrays[0]
    said = "".join(group for array in question.arrays for group in array.stated or ())
    if main.key != "Y":
        yield "F" * question.wideband
    elif main.stated is not None:
        yield "".join(letter for letter in "FQKT" if letter in "".join(main.stated))
    else:
        rounds = any(array.key == "phases" for array in question.arrays)
        slots = [*["T"] * ("Q" not in said), *["QT"] * rounds, *["QK"] * (rounds and question.lone_user)]
        bands = ["F"] if question.wideband else ["", "F"]
        yield from map("".join, itertools.product(bands, slots + ["Q"] * ("Q" in said)))


def labels_of(array: Array, axes: Axes) -> Axes:
    return tuple(group * (length > 1) for group, length in zip(axes, array.shape, strict=True))


def _cost(question: Question, picked: Iterable[tuple[Array, Axes]], main: Axes) -> Cost:
    """Of some arrays' axes, beside those of the `main` one. What the user has stated only sets the style."""
    said = "".join(group for array in question.arrays for group in array.stated or ())
    first, chosen = question.arrays[0], [(array, axes) for array, axes in picked if array.stated is None]
    stated = [(array, array.stated) for array in question.arrays if array.stated is not None]
    orders = [orders_of(array.key, axes, question.draws_last) for array, axes in (*chosen, *stated)]
    style = next(i for i, allowed in enumerate(_STYLES) if all(allowed & each for each in orders))
    texts, main_text = ["".join(axes) for _, axes in chosen], "".join(main)
    splits = any(len(x) > 1 and not (x == "QT" and "Q" in said) for _, axes in chosen for x in axes)
    lacking = [(first, tuple(x for x in main if x != "2")), *(x for x in chosen if x[0] != first)]
    complex_pilots = any(not array.real for array in question.arrays if array.key in ("X", "phases"))
    # Beside draws, a third axis is likelier to hold them than subcarriers.
    draws = "B" in main_text
    if first.key != "Y" and first.stated is None and question.wideband:
        draws = any(len(array.shape) > 3 for array in question.arrays)
    odd = sum(len(set(text) & set("BF")) == 1 and ("B" in text) != draws for text in texts)
    return Cost(
        guess=splits or ("F" in main_text and not question.wideband),
        omits=any(len(axes) > 1 and set(absent(array.key, axes)) - {"T"} for array, axes in lacking),
        real=first.real and complex_pilots and "2" not in main_text,
        disordered=style >= _DISORDERED,
        extras=sum(letter in text for text in texts for letter in "Q2H"),
        style=style,
        oddities=odd
        + sum("VH" in text for text in texts)
        + sum((min(each) > OTHER) + (SCRAMBLED in each) for each in orders),
    )


def _distinct(worlds: Iterable[Sizes]) -> list[Sizes]:
    return list({frozenset(world.items()): world for world in worlds}.values())


def _worlds(arrays: list[Array], letters: dict[str, tuple[set[str], set[str]]], sizes: Sizes) -> list[Sizes]:
    """All sizes that every array fits. An axis of several letters needs all but one of them known."""
    worlds = [sizes]
    for array in sorted(arrays, key=lambda x: (any(len(g) > 1 for g in x.stated or ()), x.key == "Y")):
        worlds = _distinct(x for world in worlds for _, x in _labellings(array, letters[array.key], world))
    return [dict.fromkeys("BFQ", 1) | world for world in worlds]


def _in_world(question: Question, options: dict[Array, list[Axes]], sizes: Sizes) -> Iterator[Reading]:
    """For each of the main array's `options`, the likeliest reading and those that differ in one array."""
    first, *others = options

    def reading(picked: dict[Array, Axes]) -> Reading:
        labels = {array.key: labels_of(array, axes) for array, axes in picked.items()}
        draws = sizes["B"] if any("B" in "".join(x) for x in labels.values()) else 1
        axes = {array.key: axes for array, axes in picked.items()}
        return Reading(_cost(question, picked.items(), picked[first]), axes, labels, sizes | {"B": draws})

    def in_style(array: Array, ranked: list[Axes], style: set[int]) -> Axes:
        return next((x for x in ranked if orders_of(array.key, x, question.draws_last) & style), ranked[0])

    for main in options[first]:
        ranked = {x: sorted(options[x], key=lambda axes: _cost(question, [(x, axes)], main)) for x in others}
        picks = [{first: main} | {x: in_style(x, ranked[x], style) for x in others} for style in _STYLES]
        best = min(picks, key=lambda picked: reading(picked).cost)
        yield reading(best)
        yield from (reading(best | {x: axes}) for x in others for axes in options[x] if axes != best[x])


def _guessed(question: Question, reading: Reading, key: str) -> Axes:
    """An array's axes, unless it is absent or the user has stated them."""
    return next((reading.axes[key] for x in question.arrays if x.key == key and x.stated is None), ())


def _is_sensible(question: Question, reading: Reading) -> bool:
    """Y has any draws that the others have, unless it is a plain matrix, and more than one of its extras."""
    main, text = question.arrays[0], "".join(reading.axes[question.arrays[0].key])
    if main.key != "Y":
        return True
    if main.stated is None and "Q" in text and "T" in _guessed(question, reading, "phases"):
        return False  # Else any draws would pass for rounds.
    if "QT" in _guessed(question, reading, "Y") and reading.sizes["K"] > reading.sizes["T"]:
        return False  # Else a transposed X would pass for a round's.
    extras = set(text) & set("QK" + "F" * (not question.wideband)) if main.stated is None else set()
    extras |= {"T"} & set(text) if "Q" in extras else set()
    plain = set(text) == {"M", "T"} and not reading.cost.disordered
    return all(reading.sizes[x] > 1 for x in extras) and (plain or "B" in text or reading.sizes["B"] == 1)


def is_far_fetched(question: Question, found: Sequence[Reading]) -> bool:
    """Whether even the first reading is only to be offered.

    So it is with a guess, with draws amid axes in no order, and with disorder that a guess would end.
    """
    main, best = question.arrays[0], found[0]
    scrambled = orders_of(main.key, best.axes[main.key], question.draws_last) == {SCRAMBLED}
    tidy = any(x.cost.guess and not (x.cost.disordered or x.cost.omits) for x in found)
    lost = main.stated is None and scrambled and "B" in best.labels[main.key]
    return best.cost.guess or lost or (best.cost.disordered and tidy)


@lru_cache(maxsize=64)
def readings(question: Question) -> list[Reading]:
    """All that fit and differ, by their cost."""
    found: list[Reading] = []
    for kind in _kinds(question):
        despread = "K" in kind
        arrays = [array for array in question.arrays if not (despread and array.key == "X")]
        letters = {array.key: _letters(array, kind) for array in arrays}
        known = {"2": 2, **dict(question.known)} | ({"K": 1} if question.lone_user and not despread else {})
        # Either the pilots or the phases may be the ones that tell Q from T.
        turns = (arrays, arrays[::-1])[: 1 + ("Q" in kind)]
        for sizes in _distinct(world for each in turns for world in _worlds(each, letters, known)):
            options = {x: [axes for axes, _ in _labellings(x, letters[x.key], sizes)] for x in arrays}
            found += _in_world(question, options, sizes)
    distinct: dict[tuple[tuple[str, Axes], ...], Reading] = {}
    for reading in sorted(found, key=lambda reading: reading.cost):
        if _is_sensible(question, reading):
            distinct.setdefault(tuple(reading.labels.items()), reading)
    return list(distinct.values())
