"""Users' own names, containers and slips: each is read right, or named with its remedy."""

import re
import struct
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from small import distance, rician
from writers import save_h5py, save_octave, save_torch

import risnet

SAMPLE = rician(3, T=14, phases="random")
CLEAN = {key: getattr(SAMPLE.problem, key).numpy() for key in ("Y", "X", "H_bar", "phases")} | {
    "ris_shape": [2, 3]
}
ONE = {key: x[0] if np.ndim(x) == 3 else x for key, x in CLEAN.items()}
FAST = ["estimator=structured", "estimator.layers=1"]


def without(arrays, *keys):
    return {key: x for key, x in arrays.items() if key not in keys}


def last(arrays):
    return {
        key: last(x) if isinstance(x, dict) else np.moveaxis(x, 0, -1) if np.ndim(x) == 3 else x
        for key, x in arrays.items()
    }


def save_mat(path, arrays):
    scipy.io.savemat(path, last(arrays), do_compression=True)


WRITERS = {
    "p.mat": save_mat,
    "p.h5": save_h5py,
    "octave.mat": lambda path, arrays: save_octave(path, last(arrays)),
    "p.pt": save_torch,
}
each_container = pytest.mark.parametrize("name", WRITERS)


def assert_clean(problem, expected=CLEAN):
    assert problem.ris_shape == (2, 3)
    assert all(distance(getattr(problem, key), x) == 0 for key, x in without(expected, "ris_shape").items())


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("error")
@each_container
@pytest.mark.parametrize("arrays", [CLEAN, ONE], ids=["draws", "one"])
def test_each_container_holds_the_same_problem(name, arrays):
    WRITERS[name](name, arrays | {"note": "text"})
    assert_clean(risnet.load_problem(name).problem, arrays)


def test_plain_hdf5_from_matlabs_h5write_still_opens():
    save_h5py("p.h5", last(CLEAN), np.transpose)
    assert_clean(risnet.load_problem("p.h5").problem)


@pytest.mark.filterwarnings("error", "ignore:.*the pilots say too little")
@each_container
def test_names_and_settings_stand_for_keys(command, name):
    WRITERS[name](
        name, {"rx": CLEAN["Y"], "X": CLEAN["X"], "cfg": {"Theta": CLEAN["phases"], "G": CLEAN["H_bar"]}}
    )
    names = {"Y": "rx", "phases": "cfg.Theta", "h_bar": "cfg/G"}
    problem = risnet.load_problem(
        name, names=names, ris_shape=(2, 3), noise_var=1e-10, ris_spacing=0.25
    ).problem
    assert_clean(problem)
    assert float(problem.noise_var) == 1e-10 and problem.ris_spacing == 0.25
    text = command(
        "estimate", f"input={name}", *(f"names.{k}={x}" for k, x in names.items()), "ris_shape=[2,3]", *FAST
    )
    assert "rx as Y" in text and "cfg.Theta as phases" in text and "Ignored" not in text


@each_container
def test_a_missing_array_is_refused_with_what_the_file_holds(refusal, name):
    WRITERS[name](name, {"y": ONE["Y"], "s": {"pilots": ONE["X"]}})
    text = refusal("estimate", f"input={name}")
    assert all(part in text for part in ("missing ris_shape", "y (12x14)", "s.pilots (5x14)", "names."))
    assert "no such array" in refusal("estimate", f"input={name}", "names.X=pilots")
    assert "unknown names.Z" in refusal("estimate", f"input={name}", "names.Z=y")


@pytest.mark.filterwarnings("error")
@each_container
@pytest.mark.parametrize(
    "arrays",
    [
        without(CLEAN, "X") | {"params": {"X": CLEAN["X"]}},
        {"data": CLEAN, "position": {"y": 2.0}},
        {"data": without(CLEAN, "ris_shape"), "ris_shape": [2, 3]},
    ],
    ids=["in another struct", "beside a y", "beside the struct"],
)
def test_what_is_vital_is_found_elsewhere(name, arrays):
    WRITERS[name](name, arrays)
    assert_clean(risnet.load_problem(name).problem)


@pytest.mark.parametrize(
    ("absent", "extra", "message"),
    [
        ("phases", {"zz": CLEAN["phases"]}, "zz .6x14x3. was ignored, but may be phases.*names.phases=zz"),
        ("phases", {"s": {"zz": ONE["phases"].T}}, "names.phases=s.zz"),
        ("phases", {"ris_angles_Theta": np.ones(6)}, "may be phases"),
        ("", {"zz": np.ones((3, 12, 5))}, "may be H_direct"),
        ("phases", {"params": {"phases": CLEAN["phases"]}}, "names.phases=params.phases"),
        ("phases", {"Theta": np.array([np.eye(6), 1], object)}, "may be phases.*one numeric array"),
        ("", {"Hd": np.ones((12, 5)), "H_direct": np.empty(0)}, "names.H_direct=Hd"),
        ("X", {"zz": ONE["X"]}, "zz .5x14. was ignored, but may be X"),
        ("H_bar", {"zz": ONE["H_bar"]}, "may be H_bar"),
        ("", {"s": {"noise_var": 1e-10}}, "names.noise_var=s.noise_var"),
    ],
)
def test_an_ignored_variable_like_a_missing_input_is_warned_of_and_listed_first(
    command, absent, extra, message
):
    save_mat("p.mat", {f"a{i}": np.ones((40, 40)) for i in range(15)} | without(CLEAN, absent) | extra)
    with pytest.warns(risnet.ResultWarning, match=message):
        risnet.load_problem("p.mat")
    text = command("estimate", "input=p.mat", "estimator=joint", "estimator.layers=1")
    assert re.search(message, text) and f"Ignored variables: {next(iter(extra))}" in text


@pytest.mark.filterwarnings("error")
def test_other_variables_get_no_warning():
    extra = {
        "Theta": CLEAN["phases"],
        "true_H_bar": ONE["H_bar"],
        "snr": 3.0,
        "G": ONE["H_bar"],
        "directions": np.ones(4),
    }
    save_mat("p.mat", CLEAN | extra)
    assert_clean(risnet.load_problem("p.mat").problem)


@pytest.mark.parametrize("kind", [bool, np.uint8, float])
def test_bits_are_read_as_on_and_off_with_a_warning(kind):
    bits = (CLEAN["phases"].real > 0).astype(kind)
    with pytest.warns(risnet.ResultWarning, match=r"0 was read as off.*1 - 2 \* bits"):
        risnet.make_problem(**CLEAN | {"phases": bits})
    with pytest.warns(risnet.ResultWarning, match="read as amplitudes"):
        risnet.make_problem(**CLEAN | {"phases": np.angle(CLEAN["phases"]) / np.pi})
    with warnings.catch_warnings(action="error"):
        for phases in bits.astype(complex), 1 - 2.0 * bits:
            risnet.make_problem(**CLEAN | {"phases": phases})


@pytest.mark.parametrize("axis", [0, -1])
def test_real_and_imaginary_parts_on_an_axis_are_named(axis):
    def split(arrays):
        return {
            key: np.stack((x.real, x.imag), axis) for key, x in without(arrays, "ris_shape", "phases").items()
        }

    with pytest.warns(risnet.ResultWarning, match="real and imaginary parts"):
        risnet.make_problem(**split(ONE), ris_shape=(2, 3))
    assert_clean(risnet.make_problem(**split(CLEAN), ris_shape=(2, 3)), without(CLEAN, "phases"))


@pytest.mark.parametrize("arrays", [CLEAN, ONE], ids=["draws", "one"])
@pytest.mark.parametrize("matlab", [True, False])
def test_pages_of_diagonal_matrices_give_their_diagonals(arrays, matlab):
    pages = torch.diag_embed(torch.from_numpy(arrays["phases"]).mT).numpy()
    if matlab:
        scipy.io.savemat("p.mat", last(arrays) | {"phases": pages.T})
    else:
        np.savez("p.npz", **arrays | {"phases": pages})
    assert_clean(risnet.load_problem("p.mat" if matlab else "p.npz").problem, arrays)


def test_one_element_a_slot_in_each_draw_is_not_taken_for_pages():
    arrays = {key: CLEAN[key][..., :6] for key in ("Y", "X")} | {
        "phases": np.tile(np.eye(6, dtype=complex), (3, 1, 1))
    }
    assert risnet.make_problem(**CLEAN | arrays).phases.shape == (3, 6, 6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phases": np.vstack((np.ones(14), ONE["phases"]))}, "stands for the direct path, drop it"),
        ({"phases": None}, "leave the key out"),
    ],
)
def test_a_refusal_names_the_slip(refusal, changes, message):
    np.savez("p.npz", **CLEAN | changes)
    assert message in refusal("estimate", "input=p.npz")


def test_other_formats_are_named(refusal):
    scipy.io.savemat("v4.mat", {"Y": ONE["Y"]}, format="4")
    np.save("Y.npy", ONE["Y"])
    torch.save(CLEAN, "numpy.pt")
    torch.save(torch.ones(2), "bare.pt")
    messages = {
        "v4.mat": "v4 file",
        "Y.npy": "numpy.savez",
        "numpy.pt": "no NumPy arrays",
        "bare.pt": "a dict of",
    }
    assert all(message in refusal("estimate", f"input={name}") for name, message in messages.items())


def test_a_matlab_string_beside_the_data_never_reaches_scipy(monkeypatch, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    save_mat("p.mat", CLEAN)
    flags, texts = (
        element(6, struct.pack("<II", 17, 0)),
        (element(1, x) for x in (b"label", b"MCOS", b"string")),
    )
    content = (tmp_path / "p.mat").read_bytes()
    (tmp_path / "p.mat").write_bytes(content[:128] + element(14, flags + b"".join(texts)) + content[128:])
    monkeypatch.setattr(
        scipy.io, "loadmat", lambda file, load=scipy.io.loadmat: b"MCOS" in file.getvalue() or load(file)
    )
    assert_clean(risnet.load_problem("p.mat").problem)
    with pytest.raises(risnet.InputError, match="label must be a numeric array"):
        risnet.load_problem("p.mat", names={"noise_var": "label"})


def test_configure_takes_names(command):
    save_mat("c.mat", {"G": SAMPLE.truth["H_RB"].numpy(), "Hr": SAMPLE.truth["H_UR"].numpy()})
    assert "Mean sum rate" in command(
        "configure", "input=c.mat", "names.H_RB=G", "names.H_UR=Hr", "noise_var=1e-10"
    )


@pytest.mark.filterwarnings("error")
def test_names_that_only_resemble_phases_get_no_warning_and_null_switches_a_key_off():
    save_mat("p.mat", without(CLEAN, "phases") | {"epsilon": np.ones(6), "theta": np.ones(4)})
    assert risnet.load_problem("p.mat").problem.phases is None
    save_mat("p.mat", CLEAN | {"noise_var": -3.0})
    with pytest.warns(risnet.ResultWarning, match="may be noise_var"):
        assert risnet.load_problem("p.mat", names={"noise_var": None}).problem.noise_var is None


def test_hdf5_attributes_are_read_and_links_and_structs_are_refused(refusal):
    save_h5py("p.h5", without(CLEAN, "ris_shape") | {"meta": {"type": 1, "value": 2}})
    with h5py.File("p.h5", "a") as file:
        file.attrs["ris_shape"] = [2, 3]
    assert_clean(risnet.load_problem("p.h5").problem)
    with h5py.File("p.h5", "a") as file:
        file["H_direct"] = h5py.SoftLink("/X")
    assert "H_direct is a link" in refusal("estimate", "input=p.h5")
    save_mat(
        "p.mat", {"data": CLEAN | {"phases": {"abs": abs(ONE["phases"]), "arg": np.angle(ONE["phases"])}}}
    )
    assert "phases must be a full numeric array" in refusal("estimate", "input=p.mat")


def test_configure_warns_of_an_ignored_direct_path_and_of_untrusted_draws(command):
    channels = {name: x.numpy() for name, x in SAMPLE.truth.items()}
    save_mat("c.mat", channels | {"Hd": np.ones((12, 5)), "noise_var": 1e-10, "trusted": np.array([1, 0, 0])})
    text = command("configure", "input=c.mat")
    assert "names.H_direct=Hd" in text and "2 of 3 draws of the estimate are not trusted" in text
