"""Arrays in any layout give the problem of a clean file, or a message that names `axes`."""

import ast
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from small import distance, rician
from writers import CONTAINERS

import risnet
from risnet.checks.surface import swapped_sides
from risnet.core.reasons import Reason
from risnet.core.sampling import complex_normal

MANUAL = (
    (Path(__file__).parents[2] / "docs" / "layouts.md").read_text().replace("\N{MULTIPLICATION SIGN}", "x")
)
ROWS = re.findall(r"^\| ([^|]*) \| (`\w+` [A-Z]x[^|]*) \| ?`?([^|`]*)`? \|$", MANUAL, re.MULTILINE)
strictly = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def laid(array, has, wants):
    """`array` with the axes `has`, rearranged. Those that it does not want must have one entry."""
    if "2" in wants:
        array, has = np.stack([array.real, array.imag], -1), has + "2"
    groups, sizes = re.findall(r"\(\w+\)|\w", wants), dict(zip(has, array.shape, strict=True))
    order = [has.index(x) for x in wants if x in has]
    array = array.transpose(order + [i for i in range(len(has)) if i not in order])
    return array.reshape([np.prod([sizes[x] for x in group.strip("()")]) for group in groups])


def cascade_db(H_RB, H_UR, truth):
    H_RB, H_UR = (
        torch.as_tensor(x).reshape(truth[name].shape) for name, x in (("H_RB", H_RB), ("H_UR", H_UR))
    )
    return float(10 * risnet.score({"H_RB": H_RB, "H_UR": H_UR}, truth)["cascade"].mean().log10())


def test_the_manuals_table_is_found():
    assert len(ROWS) == MANUAL[: MANUAL.index("```")].count("\n| ") - 2 > 10


@pytest.mark.parametrize(("title", "arrays", "options"), ROWS, ids=[row[0] for row in ROWS])
def test_each_row_of_the_manual_gives_the_clean_result(command, title, arrays, options):
    wanted = {name: axes.replace("x", "") for name, axes in re.findall(r"`(\w+)` ([^,]+)", arrays)}
    letters = "".join(wanted.values())
    B, M, K, T = 1 + ("B" in letters), 5 if "M" in letters else 1, 3 if "K" in letters else 1, 72
    band = {"subcarriers": 7, "delay_spread_ns": 5.0} if "F" in letters else {}
    sample = risnet.RicianScenario(
        **{"M": M, "K": K, "T": T, "ris_shape": (4, 2), "inverse_noise_db": 115.0, "give_H_bar": False},
        **{
            "phases": "quantised",
            "phase_bits": 1 if "bits" in wanted else 2,
            "rounds": "Q" in letters or K == 1,
        },
        **band,
    ).sample(B)
    F = 7 if band else 1
    Y, X, phases = (getattr(sample.problem, key).numpy() for key in ("Y", "X", "phases"))
    Y, X, phases = Y.reshape(B, F, M, T), X.reshape(B, -1, K, T), phases.reshape(B, 8, T)
    held = {"Y": (Y, "BFMT"), "X": (X, "BFKT"), "phases": (phases, "BLT")}
    if "Q" in letters:
        Y, X = Y.reshape(M, -1, K), X[0, 0, :, :K]
        held = {"Y": (Y, "MQT"), "X": (X, "KT"), "phases": (phases[0, :, ::K], "LQ")}
        held |= {"Y": (Y @ X.conj().T / K, "MQK")} if "K" in wanted["Y"] else {}
    if "H" in letters:
        held["phases"] = phases.reshape(2, 4, T), "VHT"
    turns = np.angle(phases) / (2 * np.pi)
    held |= {"csi": held["Y"], "Y_re": (Y.real, "BFMT"), "Y_im": (Y.imag, "BFMT")}
    held |= {name: (np.rint(n * turns).astype(int) % n, "BLT") for name, n in (("bits", 2), ("numbers", 4))}
    scipy.io.savemat("p.mat", {key: laid(*held[key], x) for key, x in wanted.items()} | {"ris_shape": [4, 2]})

    text = command("estimate", "input=p.mat", "output=r.npz", *shlex.split(options))
    assert "warning" not in text and f"Trusted: {B} of {B} " in text
    found, clean = np.load("r.npz"), risnet.Joint()(sample.problem)
    expected = cascade_db(clean.H_RB.mean, clean.H_UR.mean, sample.truth)
    assert expected < -15 and cascade_db(found["H_RB"], found["H_UR"], sample.truth) == pytest.approx(
        expected, abs=0.5
    )


def random_problem(rng, wideband):
    """Arrays with all their axes, those axes, and the settings. Sizes often coincide."""
    sizes = dict(zip("BFMKTHV", rng.integers(2, [7, 7, 7, 7, 10, 4, 3]), strict=True))
    sizes["L"], draws = sizes["H"] * sizes["V"], "B" * rng.integers(2)
    axes = {"Y": draws + "F" * wideband + "MT", "X": "KT", "phases": "LT", "H_bar": "ML"}
    for key in list(axes)[1:]:
        axes[key] = ["", draws, draws + "F" * wideband][rng.integers(3)] + axes[key]
    if rng.integers(2):
        del axes["H_bar"]
    settings = {"ris_shape": np.array([sizes["H"], sizes["V"]])}
    settings |= {"subcarriers": np.arange(sizes["F"]) - sizes["F"] // 2} if wideband else {}
    return {key: complex_normal(rng, *map(sizes.get, x)) for key, x in axes.items()}, axes, settings


def could_be_clean(arrays, settings, draws_last):
    """Whether the shapes are those of some problem in the format's usual layout."""
    sizes = {"L": settings["ris_shape"].prod(), "F": len(settings.get("subcarriers", ()))}
    for key, array in arrays.items():
        *more, rows, columns = (*array.shape[:1:-1], *array.shape[:2]) if draws_last else array.shape
        third = "F" if sizes["F"] and (key == "Y" or "B" not in sizes or more != [sizes["B"]]) else "B"
        letters = ["", third, "BF"][len(more)] + {"Y": "MT", "X": "KT", "phases": "LT", "H_bar": "ML"}[key]
        if any(sizes.setdefault(x, n) != n for x, n in zip(letters, (*more, rows, columns), strict=True)):
            return False
    return True


def outcome(path, **options):
    """The problem or None, and all messages."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return risnet.load_problem(path, **options).problem, [str(x.message) for x in caught]
        except risnet.InputError as error:
            return None, [str(error)]


def same(a, b):
    return a is not None and all(
        torch.equal(x, y) if torch.is_tensor(x) else x == y for x, y in zip(a, b, strict=True)
    )


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("name", CONTAINERS)
def test_permuted_axes_give_the_clean_problem_or_a_message(name, wideband):
    rng, read, told = np.random.default_rng([wideband, *name.encode()]), 0, 0
    for _ in range(30):
        arrays, axes, settings = random_problem(rng, wideband)
        clean = risnet.make_problem(**arrays, **settings, axes=axes)
        assert distance(clean.Y.flatten(), arrays["Y"].flatten()) == 0
        orders = {key: "".join(rng.permutation(list(x))) if rng.integers(4) else x for key, x in axes.items()}
        arrays = {key: laid(x, axes[key], orders[key]) for key, x in arrays.items()}
        CONTAINERS[name](name, arrays | settings)
        problem, messages = outcome(name, axes=orders)
        assert same(problem, clean) and not messages, orders
        problem, messages = outcome(name)
        read, named = read + same(problem, clean), any("axes." in message for message in messages)
        told += named
        assert same(problem, clean) or named or could_be_clean(arrays, settings, name.endswith(".mat")), (
            orders
        )
    assert read >= 5 and told >= 5


def arrays_of(sample):
    return {key: getattr(sample.problem, key)[0].numpy() for key in ("Y", "X", "phases")} | {
        "ris_shape": (2, 3)
    }


SAMPLE = rician(1, K=3, T=24, phases="random", rounds=True, give_H_bar=False)
ONE = arrays_of(SAMPLE)
ROUNDS = ONE | {
    "Y": ONE["Y"].reshape(12, 8, 3).swapaxes(1, 2),
    "X": ONE["X"][:, :3],
    "phases": ONE["phases"][:, ::3],
}
PAIRS = np.stack([ONE["Y"].real, ONE["Y"].imag], -1)


@strictly
@pytest.mark.parametrize(
    "arrays",
    [
        ONE | {"Y": PAIRS},
        ONE | {"X": ONE["X"].T},
        ONE | {"phases": ONE["phases"].T.reshape(24, 3, 2).swapaxes(1, 2)},
    ],
    ids=["pairs", "transposed X", "pictures"],
)
def test_shapes_that_leave_no_doubt_need_no_axes(arrays):
    assert same(risnet.make_problem(**arrays), SAMPLE.problem._replace(noise_var=None))


@pytest.mark.parametrize(
    ("shapes", "read", "other"),
    [
        (
            {"Y": (5, 3, 9), "phases": (6, 9)},
            "not on the last axis.*axes.Y=BMT",
            "axes.Y=MKQ.*axes.Y=MFT",
        ),
        ({"Y": (5, 4, 4), "X": (3, 4), "phases": (6, 4)}, "axes.Y=MTB", "axes.Y=MTQ axes.phases=LQ"),
    ],
)
def test_other_readings_are_printed_with_their_axes(command, shapes, read, other):
    rng = np.random.default_rng(0)
    scipy.io.savemat("p.mat", {key: complex_normal(rng, *x) for key, x in shapes.items()})
    text = command("estimate", "input=p.mat", "ris_shape=6", "estimator.layers=1", "estimator=joint")
    assert re.search(f"warning: .*{read}.*These fit too: .*{other}", text) and "Read with axes.Y=" in text
    for option in re.findall(r"(axes\.Y=\w+(?: axes\.\w+=\w+)*) \(", text):
        assert "axes" not in "".join(
            outcome("p.mat", ris_shape=6, axes=dict(re.findall(r"\.(\w+)=(\w+)", option)))[1]
        )


def test_rounds_of_as_many_slots_as_users_may_be_despread():
    with pytest.warns(risnet.ResultWarning, match=r"axes.Y=MTQ.*axes.Y=MKQ \(already despread"):
        assert same(risnet.make_problem(**ROUNDS), SAMPLE.problem._replace(noise_var=None))


@pytest.mark.parametrize(
    ("shapes", "axes", "read", "other"),
    [
        ({"Y": (9, 3, 5), "X": (3, 3), "phases": (9, 6)}, {"Y": "QTM", "phases": "QL"}, "X=TK", "X=KT"),
        ({"Y": (9, 5, 3), "X": (3, 3), "phases": (9, 6)}, {"Y": "QMT"}, "X=KT", "X=TK"),
        ({"Y": (6, 5, 3), "phases": (6, 6)}, {"Y": "QMK"}, "phases=LQ", "phases=QL"),
        ({"Y": (6, 5), "phases": (6, 6)}, {"Y": "TM"}, "phases=TL", "phases=LT"),
        ({"Y": (4, 9, 5), "X": (4, 9), "phases": (6, 9)}, {"Y": "FTM"}, "X=KT", "X=FT"),
        ({"Y": (3, 9), "phases": (3, 6, 9)}, None, "Y=MT", "Y=BT"),
    ],
)
def test_sizes_that_coincide_are_doubted_beside_other_layouts(shapes, axes, read, other):
    rng = np.random.default_rng(0)
    arrays = {key: complex_normal(rng, *shape) for key, shape in shapes.items()}
    with pytest.warns(risnet.ResultWarning, match=f"read as [^:]*axes.{read}.*fit too: .*axes.{other}"):
        risnet.make_problem(**arrays, ris_shape=6, axes=axes)


def test_a_square_matrix_is_printed_unless_it_is_symmetric(command):
    np.savez("p.npz", **ROUNDS | {"X": np.triu(ROUNDS["X"])})
    assert re.search("Read with .*axes.X=KT", command("estimate", "input=p.npz", "axes.Y=MTQ"))
    np.savez("p.npz", **ROUNDS | {"Y": ROUNDS["Y"].T, "X": np.fft.fft(np.eye(3))})
    assert "axes.X" not in command("estimate", "input=p.npz", "axes.Y=QTM")


@pytest.mark.parametrize("full", ["X", "phases"])
def test_flat_rounds_are_offered_axes_that_give_the_clean_problem(full):
    arrays = ROUNDS | {key: ONE[key] for key in ("Y", full)}
    with pytest.raises(risnet.InputError) as refused:
        risnet.make_problem(**arrays)
    offer = re.search(r"would fit (.*?) \(\d", str(refused.value))[1]
    axes = dict(re.findall(r"axes\.(\w+)=([\w()]+)", offer))
    assert same(risnet.make_problem(**arrays, axes=axes), SAMPLE.problem._replace(noise_var=None))


@pytest.mark.parametrize(
    ("numbers", "states"),
    [([0, 1, 2, 3], "4"), ([1, 2, 3, 4], "[0,1,1j,-1,-1j]"), ([0, 90, 180, 270], "360")],
)
def test_whole_numbers_are_offered_the_states_that_read_them(numbers, states):
    index = np.random.default_rng(0).integers(4, size=(6, 24))
    arrays = ONE | {"phases": np.array(numbers)[index]}
    with pytest.raises(risnet.InputError, match=re.escape(f"or states={states} ")):
        risnet.make_problem(**arrays)
    assert (
        distance(risnet.make_problem(**arrays, states=ast.literal_eval(states)).phases[0], 1j**index) < 1e-12
    )


@strictly
def test_diagonal_pages_can_be_named():
    pages = np.eye(6) * ONE["phases"].T[..., None]
    assert (
        distance(
            risnet.make_problem(**ONE | {"phases": pages}, axes={"phases": "TLL"}).phases[0], ONE["phases"]
        )
        == 0
    )


def test_one_antennas_pairs_are_joined():
    problem = risnet.make_problem(**ONE | {"Y": PAIRS[0]})
    assert distance(problem.Y[0], ONE["Y"][:1]) == 0


def test_pilots_of_a_round_under_another_name_are_pointed_out():
    np.savez("p.npz", S=ROUNDS["X"], **{key: x for key, x in ROUNDS.items() if key != "X"})
    with pytest.warns(risnet.ResultWarning, match="may be X. If it is, give names.X=S"):
        risnet.load_problem("p.npz", axes={"Y": "MTQ"})


def test_a_refusal_lists_all_that_is_wrong(refusal):
    np.savez("p.npz", **ONE | {"X": ONE["X"][:, :7], "phases": np.arange(5 * 24).reshape(5, 24) % 4})
    text = refusal("estimate", "input=p.npz")
    assert all(x in text for x in ("X (3x7, read as KT) has T = 7", "has L = 5", "axes.Y=", "states=4"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": {"Y": "MZ"}}, "by these letters: B draws"),
        ({"axes": {"Y": "MM"}}, "each axis once"),
        ({"axes": {"Y": "BFMT"}}, "names 4 axes, but Y is 12x24"),
        ({"axes": {"Z": "MT"}}, "no array for axes.Z"),
        ({"axes": "MT"}, "must map arrays to letters"),
        ({"axes": {"Y": "MT2"}}, "but Y is complex"),
        ({"axes": {"Y": "TM"}}, "They would fit axes.Y=MT"),
        ({"states": 2}, "states"),
        ({"states": 2, "phases": np.full((6, 24), 2)}, "states"),
        ({"states": "many", "phases": np.eye(6, 24)}, "states"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(risnet.InputError, match=message):
        risnet.make_problem(**ONE | options)


def test_despread_pilots_give_the_rate_and_the_noise_of_the_slots():
    sample = rician(1, K=3, T=96, phases="random", rounds=True, inverse_noise_db=115.0)
    arrays, noise = arrays_of(sample), float(sample.problem.noise_var)
    Y = arrays["Y"].reshape(12, 32, 3) @ arrays["X"][:, :3].conj().T / 3
    given = {"phases": arrays["phases"][:, ::3], "ris_shape": (2, 3), "axes": {"Y": "MQK"}}
    assert float(risnet.make_problem(Y, **given, noise_var=noise / 3).noise_var) == pytest.approx(noise)
    ours, clean = (
        risnet.configure(x).sum_rate for x in (risnet.estimate(Y, **given), risnet.estimate(**arrays))
    )
    assert float(ours) == pytest.approx(float(clean), rel=0.02)


@strictly
@pytest.mark.parametrize("fields", [("Real", "Imag"), ("i", "q"), ("Q", "I"), ("re", "im")])
@pytest.mark.parametrize("name", ["p.h5", "p.npz", "v7.mat"])
def test_fields_of_two_parts_are_one_complex_array(name, fields):
    Y = np.rint(ONE["Y"] * 1000 / abs(ONE["Y"]).max())
    parts = {x: (Y.imag if x.lower() in ("imag", "q", "im") else Y.real).astype(np.int16) for x in fields}
    stored = parts if name.endswith(".mat") else np.rec.fromarrays(parts.values(), names=fields)
    CONTAINERS[name](name, ONE | {"Y": stored})
    assert distance(risnet.load_problem(name).problem.Y[0], Y) == 0


def test_interleaved_integers_are_offered_their_axes(refusal):
    np.savez("p.npz", **ONE | {"Y": (PAIRS * 1000 / abs(PAIRS).max()).astype(np.int16).reshape(12, 48)})
    assert "'axes.Y=M(T2)'" in refusal("estimate", "input=p.npz")


@pytest.mark.parametrize(("X", "note"), [({}, "pilot of 1 in"), ({"X": 2}, "pilot of 2 in")])
def test_one_user_needs_no_pilots(command, X, note):
    sample = rician(1, K=1, T=24, phases="random", rounds=True, inverse_noise_db=120.0)
    arrays = arrays_of(sample)
    arrays["Y"] = arrays["Y"] * X.get("X", 1)
    del arrays["X"]
    scipy.io.savemat("p.mat", arrays | X)
    assert note in command("estimate", "input=p.mat", "output=r.npz")
    assert cascade_db(np.load("r.npz")["H_RB"], np.load("r.npz")["H_UR"], sample.truth) < -15


def test_a_stray_x_is_named_and_not_trusted(command):
    arrays = arrays_of(rician(1, K=1, T=48, phases="random", rounds=True, inverse_noise_db=120.0))
    del arrays["X"]
    scipy.io.savemat("p.mat", arrays | {"x": np.arange(101, 149)})
    text = command("estimate", "input=p.mat")
    assert all(x in text for x in ("Read x as X", Reason.RAMP.text, "Trusted: 0 of 1"))
    assert "Trusted: 1 of 1" in command("estimate", "input=p.mat", "names.X=null")


@pytest.mark.parametrize(("part", "reason"), [(np.real, Reason.REAL_Y), (np.abs, Reason.MAGNITUDES)])
def test_a_real_y_is_never_trusted(refusal, part, reason):
    with pytest.warns(risnet.ResultWarning, match=reason.text):
        result = risnet.estimate(**ONE | {"Y": part(ONE["Y"])})
    assert not result.trusted and float(result.predicted_nmse["cascade"]) == 1
    np.savez("p.npz", **ONE | {"Y": part(ONE["Y"]), "Y_im": ONE["Y"].imag})
    text = refusal("estimate", "input=p.npz")
    assert reason.text.rpartition("looks like")[2] in text and "names.Y=Y,Y_im" in text


@strictly
@pytest.mark.parametrize("order", ["MTQ", "QMT"])
def test_rounds_of_more_slots_than_users_need_no_axes(order):
    rounds = ROUNDS | {"Y": laid(ROUNDS["Y"], "MTQ", order), "X": ROUNDS["X"][:2]}
    assert same(risnet.make_problem(**rounds), risnet.make_problem(**ONE | {"X": ONE["X"][:2]}))


def test_a_real_problem_is_trusted_and_must_be_confirmed():
    rng = np.random.default_rng(0)
    H, U, X = (rng.normal(size=shape) for shape in ((8, 4), (4, 2), (2, 96)))
    phases = rng.choice([-1.0, 1.0], (4, 96))
    Y = H @ (phases * (U @ X)) + 0.05 * rng.normal(size=(8, 96))
    with pytest.warns(risnet.ResultWarning, match="Y is real, and was read as the whole signal"):
        assert risnet.estimate(Y, X, phases=phases, ris_shape=4).trusted
    with pytest.warns(risnet.ResultWarning, match="Y is real, and was read as the whole signal"):
        risnet.make_problem(Y, X, phases=np.exp(1j * np.pi * (phases < 0)), ris_shape=4)
    with warnings.catch_warnings(action="error"):
        risnet.estimate(Y + 0j, X, phases=phases, ris_shape=4)


@pytest.mark.parametrize(("true", "given"), [((16, 4), (4, 16)), ((4, 8), (8, 4))])
def test_swapped_sides_of_the_surface_are_suggested(true, given):
    problem = risnet.TracedScenario(M=16, K=4, T=128, ris_shape=true, site="canyon_los").sample(1).problem
    with pytest.warns(risnet.ResultWarning, match=rf"try ris_shape=\[{true[0]},{true[1]}\]"):
        risnet.estimate(problem.Y, problem.X, phases=problem.phases, ris_shape=given)
    with warnings.catch_warnings(action="error"):
        risnet.estimate(problem.Y, problem.X, phases=problem.phases, ris_shape=true)


def test_independent_entries_suggest_no_swap():
    rng, problem = np.random.default_rng(0), rician(1, K=1, ris_shape=(8, 2), phases="random").problem
    estimate = risnet.Joint(layers=1)(problem)
    for _ in range(40):
        H_UR = estimate.H_UR._replace(mean=torch.from_numpy(complex_normal(rng, 1, 16, 1)))
        assert not swapped_sides(problem, estimate._replace(channels=estimate.channels | {"H_UR": H_UR}))


@pytest.mark.filterwarnings("error:.*axes")
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(("draws", "F"), [(9, "null"), (1, 9), (6, 9), (2, 2)])
@pytest.mark.parametrize(("M", "K"), [(1, 1), (4, 4), (6, 2), (8, 8)])
def test_risnets_own_files_are_never_in_doubt(command, suffix, draws, F, M, K):
    sizes = {"M": M, "K": K, "T": 9, "ris_shape": "[2,3]", "subcarriers": F, "phases": "random"}
    text = command(
        "simulate", f"output=p{suffix}", f"draws={draws}", *(f"scenario.{k}={x}" for k, x in sizes.items())
    )
    text += command(
        "estimate", f"input=p{suffix}", f"output=r{suffix}", "estimator=joint", "estimator.layers=1"
    )
    text += command("configure", f"input=r{suffix}")
    assert not re.search("warning.*axes", text) and text.count(f"M={M}, K={K}") >= 2


def test_rounds_hold_each_pattern_under_orthogonal_pilots():
    X, phases = ONE["X"].reshape(3, 8, 3).swapaxes(0, 1), ONE["phases"].reshape(6, 8, 3)
    assert np.allclose(X @ X.conj().swapaxes(1, 2), 3 * np.eye(3)) and (phases == phases[..., :1]).all()
    assert np.linalg.matrix_rank(phases[..., 0]) == 6


def test_beside_a_split_axis_of_y_the_order_that_fits_another_array_is_offered(refusal):
    pictures = ROUNDS["phases"].T.reshape(8, 3, 2)
    np.savez("p.npz", **ROUNDS | {"Y": PAIRS.reshape(12, 48), "phases": pictures})
    assert "axes.phases=QVH" in refusal("estimate", "input=p.npz", "axes.Y=M(QT2)", "axes.phases=QHV")
