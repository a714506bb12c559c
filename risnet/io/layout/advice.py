"""What to tell the user of a layout: how it was read, what else fits, or why nothing does."""

from collections.abc import Collection, Iterator, Sequence

from risnet.io.layout.axes import MATRICES, MEANINGS, Axes, absent, claimed, shown, spelled
from risnet.io.layout.search import ANY_ORDER, USUAL, Array, Cost, Question, Reading, orders_of, readings

_MOST_LISTED = 8
_SOURCES = {"L": "ris_shape", "H": "ris_shape", "V": "ris_shape", "F": "subcarriers", "2": "a pair"}


def _sizes(reading: Reading, keys: Collection[str]) -> str:
    letters = dict.fromkeys(letter for key in keys for group in reading.labels[key] for letter in group)
    counts = (f"{reading.sizes[x]} {MEANINGS[x]}" if x != "2" else MEANINGS[x] for x in letters if x != "J")
    return ", ".join(counts)


def _option(reading: Reading, keys: Collection[str]) -> str:
    """The options that choose a reading, as a shell takes them, and what they mean."""
    axes = reading.axes  # A variance follows its channel.
    keys = [key for key in keys if key in axes and (key[-4:] != "_var" or axes[key] != axes.get(key[:-4]))]
    options = (f"axes.{key}={spelled(axes[key])}" for key in keys)
    return f"{' '.join(repr(x) if '(' in x else x for x in options)} ({_sizes(reading, keys)})"


def _unusual(question: Question, reading: Reading) -> list[str]:
    """The keys that are no matrix in the usual order, with at most the draws and subcarriers beside it."""
    return [
        key
        for key, axes in reading.axes.items()
        if USUAL not in orders_of(key, axes, question.draws_last) or not set(axes) <= {*MATRICES[key], *"BF"}
    ]


def _listed(question: Question, options: Sequence[Reading]) -> list[str]:
    """Each reading, by the arrays that are unusual in it or tell it from the first, or from the others."""

    def telling(reading: Reading) -> list[str]:
        others = options[1:_MOST_LISTED] if reading is options[0] else options[:1]
        differing = [k for k, x in reading.labels.items() if any(x != y.labels.get(k, x) for y in others)]
        keys = [key for key in reading.axes if key in (*differing, *_unusual(question, reading))]
        return keys or [question.arrays[0].key]

    return [_option(reading, telling(reading)) for reading in options[:_MOST_LISTED]]


def described(question: Question, found: Sequence[Reading]) -> list[str]:
    """A line on how the arrays were read, unless all are plain matrices. It leaves out those beyond doubt."""
    reading, unusual = found[0], _unusual(question, found[0])
    alike = [other.labels for other in found if other.sizes == reading.sizes] if unusual else []
    square = [key for key, x in reading.labels.items() if any(x != labels.get(key, x) for labels in alike)]
    keys = [key for key, axes in reading.axes.items() if len(axes) > 2 or key in (*unusual, *square)]
    return [f"Read with {_option(reading, keys)}"] if keys else []


def _gains_an_axis(chosen: Reading, other: Reading) -> bool:
    """Whether what passes for Y's antennas may be the draws, or for the users of X the subcarriers."""
    return any(
        chosen.sizes[x] == other.sizes[x] and x in other.labels.get(key, ()) and x not in chosen.labels[key]
        for key, x in (("Y", "B"), ("X", "F"))
        if key in chosen.labels
    )


def _is_rival(question: Question, chosen: Reading, other: Reading) -> bool:
    """Whether `other` is worth a warning. Arrays that are as the format has them are taken at their word."""
    main, ours, theirs = question.arrays[0], chosen.cost, other.cost
    if theirs.real > ours.real:
        return False
    if main.stated is None and (
        ours.omits or USUAL not in orders_of(main.key, chosen.axes[main.key], question.draws_last)
    ):
        return theirs.omits <= ours.omits or (main.key == "Y" and len(main.shape) < 3)
    if theirs.guess or theirs.omits > ours.omits:
        return not theirs.guess and _gains_an_axis(chosen, other)
    if ours.style or ours.omits:
        return True
    if other.sizes.get("L", 0) > chosen.sizes.get("L", 0):  # The downlink's channels fit ours too if M = K.
        return theirs.style < ANY_ORDER
    if other.sizes == chosen.sizes and other.labels[main.key] == chosen.labels[main.key]:
        # Patterns that lead in Y may lead in square phases too.
        early = "Q" in chosen.labels[main.key][:1] and other.labels["phases"] != chosen.labels["phases"]
        return early or theirs[:-1] == ours[:-1]
    return theirs.extras < ours.extras or (theirs.extras > ours.extras and not theirs.disordered)


def doubts(question: Question, found: Sequence[Reading]) -> list[str]:
    """The warning that goes with taking the first of the readings, if any."""
    chosen, habit = found[0], "last" if question.draws_last else "first"
    rivals = [other for other in found[1:] if _is_rival(question, chosen, other)]
    place = -1 if question.draws_last else 0
    astray = [
        array.key
        for array in question.arrays
        if array.stated is None and "B" in chosen.labels.get(array.key, ())
        if [group for group in chosen.axes[array.key] if group != "2"][place] != "B"
    ]
    main, sizes = chosen.axes[question.arrays[0].key], chosen.sizes
    despread = question.arrays[0].stated is None and {"Q", "T"} <= set(main) and sizes["T"] == sizes["K"]
    if not (rivals or astray or despread):
        return []
    first, *others = _listed(question, [chosen, *rivals])
    others += [f"axes.Y={spelled(main).replace('T', 'K')} (already despread by this X)"] * despread
    why = f"the draws of {', '.join(astray)} are not on the {habit} axis, as they usually are here"
    message = f"{why if astray else 'the shapes fit several layouts'}. They were read as {first}"
    return [f"{message}: give that to confirm it" + f". These fit too: {'; '.join(others)}" * bool(others)]


def ambiguity(question: Question, found: Sequence[Reading]) -> str:
    """The refusal where the first readings are equally likely."""
    return f"ambiguous shapes: choose from {'; '.join(_listed(question, found))}"


def _expected(question: Question, array: Array, last: bool) -> Axes | None:
    """The axes that an array has if it is as the main one suggests. None if they are too many or too few."""
    if array.stated is not None:
        return array.stated
    main, matrix, more = question.arrays[0], MATRICES[array.key], len(array.shape) - 2
    matrix = "LQ" if array.key == "phases" and "Q" in "".join(main.stated or ()) else matrix
    has_draws = len(main.shape) == 4 and array.shape[-1 if last else 0] == main.shape[-1 if last else 0]
    others = ["", "F" if question.wideband and not has_draws else "B", *["BF"] * question.wideband]
    if not 0 <= more < len(others) or (array.key == "Y" and question.wideband and not more):
        return None
    return tuple(matrix + others[more][::-1] if last else others[more] + matrix)


def _clashes(question: Question, last: bool) -> Iterator[str]:
    """Each contradiction in the usual reading, with the draws first or `last`."""
    sizes, sources = {"2": 2, **dict(question.known)}, dict(_SOURCES)
    sources = {letter: sources.get(letter, "X") for letter in sizes}
    main = question.arrays[0]
    if question.lone_user and "K" not in "".join(main.stated or ()):
        sizes["K"], sources["K"] = 1, "without pilots X, the problem"
    for array in sorted(question.arrays, key=lambda x: any(len(group) > 1 for group in x.stated or ())):
        key, matrix, name = array.key, MATRICES[array.key], f"{array.key} ({shown(array.shape)}"
        if (axes := _expected(question, array, last)) is None:
            more = "axes of subcarriers and any draws" if question.wideband else "an optional axis of draws"
            yield f"{key} is {shown(array.shape)}, and not {' x '.join(spelled(tuple(matrix)))} with {more}"
            continue
        ones = [(letter, 1) for letter in absent(key, axes)]
        for group, length in [*zip(axes, array.shape, strict=True), *ones]:
            letters = group.replace("J", "L")
            if (found := claimed(sizes, key, group, length)) is not None:
                sources, sizes = dict.fromkeys(letters, f"{name})") | sources, found
                continue
            claim, cause = (
                _has(f"{name}, read as {spelled(axes)})", letters, length),
                _cause(key, group, length, sizes),
            )
            known = " and ".join(_has(sources[x], x, sizes[x]) for x in letters if x in sizes)
            yield f"{claim}, but {known or 'nothing tells those sizes apart'}{cause}"
            break


def _has(source: str, letters: str, size: int) -> str:
    return f"{source} has {'draws' if letters == 'B' else letters} = {size}"


def _cause(key: str, group: str, length: int, sizes: dict[str, int]) -> str:
    if key == "phases" and group == "L" and length == sizes["L"] + 1:
        return " (if a row of phases stands for the direct path, drop it: joint finds that path)"
    return " (`subcarriers` holds their offsets, not their number)" * (group == "F" and sizes["F"] == 1)


def _tidiness(reading: Reading) -> tuple[int, Cost]:
    return reading.cost.style, reading.cost


def refusal(question: Question) -> str:
    """All that is wrong with the shapes, and the options under which they would fit."""
    clashes = min(
        (list(_clashes(question, last)) for last in (question.draws_last, not question.draws_last)), key=len
    )
    free = question._replace(arrays=tuple(array._replace(stated=None) for array in question.arrays))
    # The search splits no axis by itself, so the main array may fit only as it was stated.
    rest = free._replace(arrays=(question.arrays[0], *free.arrays[1:]))
    if fitting := readings(question) or readings(free) or readings(rest):
        fitting = [x for x in fitting if x.cost.omits <= min(other.cost.omits for other in fitting)]
        firsts = {x.labels[question.arrays[0].key]: x for x in reversed(fitting)}
        remedy = f"They would fit {'; or '.join(_listed(free, sorted(firsts.values(), key=_tidiness)))}"
        if not question.wideband and any(x.sizes["F"] > 1 for x in firsts.values()):
            remedy += ". Unless subcarriers are evenly spaced, give their offsets as `subcarriers`"
    elif (main := question.arrays[0]).stated is None:
        example = "MTQ" if main.key == "Y" else "BFML" if len(main.shape) > 3 else "LM"
        remedy = f"If the axes are other ones, name them, as in axes.{main.key}={example} (docs/layouts.md)"
    else:
        remedy = "No other order of the axes would fit them either"
    return f"clashing shapes: {'; '.join(clashes) or 'no layout fits them all'}. {remedy}"
