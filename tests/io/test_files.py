"""Files as people save them give the result of a clean file, or one message."""

import json
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from small import distance, prior, rician
from writers import save_v73

from risnet import InputError, MessagePassing, load_problem, save_problem
from risnet.io.atomic import atomic_write

SAMPLE = rician(4)
CLEAN = {
    **{key: getattr(SAMPLE.problem, key).numpy() for key in ("Y", "X", "H_bar")},
    **{key: value.numpy() for key, value in SAMPLE.truth.items()},
    "ris_shape": np.array([2, 3]),
    "noise_var": np.array(1e-10),
}
FAST = "estimator.layers=10"


def draws_last(arrays):
    return {key: np.moveaxis(value, 0, -1) if np.ndim(value) == 3 else value for key, value in arrays.items()}


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "zipped.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}
VARIANTS = {
    "draws first": dict,
    "draws last": draws_last,
    "mixed order": lambda a: {**a, "X": draws_last(a)["X"]},
    "1x1 scalars, double row": lambda a: {**a, "noise_var": [[1e-10]], "ris_shape": [[2.0, 3.0]]},
    "columns": lambda a: {**a, "noise_var": np.full((4, 1), 1e-10), "ris_shape": [[2.0], [3.0]]},
    "letter case": lambda a: {key.swapcase(): value for key, value in a.items()},
    "extra variables": lambda a: {**a, "x": np.arange(3.0), "S": np.full(2, np.nan), "R": 7.0},
    "single": lambda a: {key: x.astype(np.complex64) if np.iscomplexobj(x) else x for key, x in a.items()},
    "direct path": lambda a: {
        **a,
        "H_direct": np.full((12, 5), 1e-3j),
        "Y": a["Y"] + np.full((12, 5), 1e-3j) @ a["X"],
    },
}


def written(folder, kind, arrays):
    path = folder / f"p.{kind}"
    WRITERS[kind](path, arrays)
    return path


def assert_clean(path):
    problem, truth = load_problem(path)
    assert problem.ris_shape == (2, 3) and problem.noise_var.tolist() in ([1e-10], [1e-10] * 4)
    found = {"Y": problem.Y, "X": problem.X, "H_bar": problem.H_bar, **truth}
    assert all(
        found[key].shape == CLEAN[key].shape and distance(found[key], CLEAN[key]) < 1e-6 for key in found
    )
    assert len(truth) == 2


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(tmp_path, kind, variant):
    assert_clean(written(tmp_path, kind, VARIANTS[variant](CLEAN)))


@pytest.mark.parametrize("kind", ["v5.mat", "v7.mat", "v73.mat"])
def test_variables_inside_one_struct(tmp_path, kind):
    assert_clean(
        written(tmp_path, kind, {"data": draws_last(CLEAN), "options": {"a": 1.0}, "y": np.arange(3.0)})
    )


def test_variables_named_like_the_other_forms_keys_are_not_read(tmp_path):
    path = written(tmp_path, "v73.mat", {**CLEAN, "s": {"a": 1.0}})
    assert_clean(path)
    with pytest.raises(InputError, match="dtype"):
        load_problem(path, torch.float32)


def test_where_both_orders_fit_the_format_decides(tmp_path):
    sample = rician(4, M=4, K=4, T=4, ris_shape=(2, 2))
    for name in "p.npz", "p.mat":
        save_problem(tmp_path / name, sample)
        assert torch.equal(load_problem(tmp_path / name).problem.Y, sample.problem.Y)
    assert np.array_equal(scipy.io.loadmat(tmp_path / "p.mat")["Y"][:, :, 1], sample.problem.Y[1].numpy())


@pytest.mark.parametrize(
    "as_stored", [np.int8, np.float32, lambda x: scipy.sparse.csc_array(x.astype(float))]
)
def test_shared_real_pilots_give_the_result_of_complex_copies(tmp_path, as_stored):
    X = np.sign(CLEAN["X"][0].real)
    full = load_problem(written(tmp_path, "npz", {**CLEAN, "X": np.tile(X + 0j, (4, 1, 1))})).problem
    shared = load_problem(written(tmp_path, "v7.mat", {**CLEAN, "X": as_stored(X)})).problem
    assert (
        len(shared.X) == 1
        and distance(MessagePassing(9)(shared).means, MessagePassing(9)(full).means) < 1e-10
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "sample", [prior(), prior(1), rician(phases="random"), rician(K=1, ris_shape=(1, 1))]
)
def test_a_saved_problem_opens_whole(tmp_path, suffix, sample):
    save_problem(tmp_path / f"p{suffix}", sample)
    problem, truth = load_problem(tmp_path / f"p{suffix}")
    assert distance(truth, sample.truth) == 0
    for ours, theirs in zip(problem, sample.problem, strict=True):
        assert bool((ours == theirs).all()) if torch.is_tensor(theirs) else ours == theirs


@pytest.mark.parametrize("name", ["my data (1) [v2], é=ü.mat", "a'b\"c${x}#.npz", "2024.npz"])
def test_results_follow_their_format_whatever_the_name(command, tmp_path, name):
    written(tmp_path, "npz", CLEAN).rename(tmp_path / f"in {name}")
    text = command("estimate", f"input=in {name}", f"output=new folder/{name}", FAST, "dtype=complex128")
    assert "4 of 4 draws did not converge" in text and "NMSE of H_UR" in text
    path, expected = tmp_path / "new folder" / name, MessagePassing(10)(SAMPLE.problem)
    result = scipy.io.loadmat(path, squeeze_me=True) if name.endswith(".mat") else np.load(path)
    for key, value in ("H_UR", expected.H_UR.mean), ("H_RB_var", expected.H_RB.var):
        assert distance(np.moveaxis(result[key], -1 if name.endswith(".mat") else 0, 0).copy(), value) < 1e-9
    assert result["iterations"].tolist() == [10] * 4 and not result["converged"].any()
    assert result["format_version"] == 2 and json.loads(str(result["settings"]))["estimator"]["layers"] == 10


def test_one_draw_in_gives_one_draw_out_and_unused_variables_are_listed(command, tmp_path):
    one = {key: value[2] if value.ndim == 3 else value for key, value in CLEAN.items()}
    path = written(tmp_path, "npz", {**one, "Phi": 1.0})
    assert "Ignored variables: Phi\n" in command("estimate", f"input={path}", "ris_shape=[2,3]", FAST)
    assert distance(np.load("p_result.npz")["H_UR"], MessagePassing(10)(SAMPLE.problem).H_UR.mean[2]) < 1e-4
    assert np.load("p_result.npz")["H_UR"].shape == (6, 5)


def changed(key, index, value):
    array = CLEAN[key].copy()
    array[index] = value
    return {key: array}


FAULTS = {
    "missing H_bar": {"H_bar": None},
    "missing ris_shape": {"ris_shape": None},
    "X (4x5x8, read as BKT) has T = 8": {"X": CLEAN["X"][:, :, :8]},
    "draws = 3": {"X": CLEAN["X"][:3]},
    "ris_shape has L = 9": {"ris_shape": [3, 3]},
    "ris_shape must be two positive whole": {"ris_shape": [1.5, 4]},
    "Y is 1x4x12x9, and not M x T": {"Y": CLEAN["Y"][None]},
    "Y holds Inf": changed("Y", (1, 2, 3), np.inf),
    "Y holds NaN in every slot of draw 2": changed("Y", 1, np.nan),
    "H_bar holds NaN or Inf": changed("H_bar", (0, 0, 0), np.inf),
    "noise_var is negative": {"noise_var": -95.0},
    "noise_var has 3 values": {"noise_var": [1.0, 2.0, 3.0]},
    "pilots X are all zero in draw 3": changed("X", 2, 0),
    "X must be a numeric array": {"X": "pilots"},
    "X holds pickled": {"X": np.array([{}], dtype=object)},
    "cannot use `phases`": {"phases": np.full((6, 9), 1j)},
    "like angles": {"phases": np.full((6, 9), 3.0)},
    "ambiguous keys": {"H_bar": None, "h_bar": CLEAN["H_bar"], "H_BAR": CLEAN["H_bar"]},
    "ambiguous form": {"H_0": 1.0, "A_B": 1.0, "R": 1.0},
    "ambiguous shapes": {"Y": np.ones((12, 4, 4)), "X": np.ones((4, 4, 4)), "H_UR": None},
    "newer than 3": {"format_version": 4},
    "beyond single precision": {"Y": CLEAN["Y"] * 1e-40},
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_gets_its_message_and_writes_nothing(refusal, tmp_path, message):
    path = written(
        tmp_path, "npz", {key: x for key, x in {**CLEAN, **FAULTS[message]}.items() if x is not None}
    )
    assert message in refusal("estimate", f"input={path}", "output=r.npz", "estimator=algorithm1", FAST)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(refusal, tmp_path, kind, kept):
    path = written(tmp_path, kind, CLEAN)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert "truncated" in refusal("estimate", f"input={path}")


def test_two_structs_are_ambiguous(tmp_path):
    with pytest.raises(InputError, match="first and second"):
        load_problem(written(tmp_path, "v7.mat", {"first": CLEAN, "second": CLEAN}))


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    trap = np.array([Trap()], dtype=object)
    assert_clean(written(tmp_path, "npz", {**CLEAN, "notes": trap}))
    with pytest.raises(InputError, match="pickled"):
        load_problem(written(tmp_path, "npz", {"data": trap}))
    assert not (tmp_path / "sprung").exists()


def test_a_huge_array_is_refused_from_its_header(tmp_path, monkeypatch):
    others = {key: value for key, value in CLEAN.items() if key != "Y"}
    np.savez(tmp_path / "huge.npz", **others)
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**5,) * 3}
    with zipfile.ZipFile(tmp_path / "huge.npz", "a") as archive, archive.open("Y.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    save_v73(tmp_path / "huge.mat", others)
    with h5py.File(tmp_path / "huge.mat", "a") as file:
        file.create_dataset("Y", (10**4,) * 3, "f8", chunks=(8, 8, 8))
    for name in "huge.npz", "huge.mat":
        with pytest.raises(InputError, match="size limit of 16 GiB"):
            load_problem(tmp_path / name)
    monkeypatch.setenv("RISNET_MAX_GIB", "1e-6")
    with pytest.raises(InputError, match="size limit"):
        load_problem(written(tmp_path, "v7.mat", {"data": CLEAN}))


def test_the_input_is_never_replaced(refusal, tmp_path):
    path = written(tmp_path, "npz", CLEAN)
    (tmp_path / "link.npz").symlink_to(path)
    for output in "p.npz", "link.npz", "sub/../p.npz":
        assert "is the input" in refusal("estimate", "input=p.npz", f"output={output}", FAST)
    assert_clean(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "r.npz"
    path.write_text("old")
    with pytest.raises(InputError, match="No space"), atomic_write(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
