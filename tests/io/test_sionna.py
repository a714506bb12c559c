"""Against Sionna RT itself, where it is installed."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from small import distance

import risnet
from risnet.experiments import tracing
from risnet.io.traced import FOLDER

rt = pytest.importorskip("sionna.rt")
RIS = {"position": [0, 8, 6], "orientation": [-1.3, 0.25, 0.4]}
BS = {"position": [-30, -4, 12], "orientation": [0.5, -0.1, -0.7]}
USERS = [
    {"position": [-9, -3, 1.5], "velocity": [1, 0.5, 0]},
    {"position": [14, -5, 1.5], "velocity": [-2, 0, 0]},
]
SETTINGS = {"T": 8, "inverse_noise_db": 150, "fast_paths": []}


def array(columns, rows, across=0.5, up=0.5, polarization="V"):
    spacings = {"horizontal_spacing": across, "vertical_spacing": up}
    return rt.PlanarArray(
        num_rows=rows, num_cols=columns, pattern="tr38901", polarization=polarization, **spacings
    )


def trace(senders, tx_array, receivers, rx_array, **options):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency, scene.tx_array, scene.rx_array = 3.5e9, tx_array, rx_array
    scene.add([rt.Transmitter(f"t{i}", **pose) for i, pose in enumerate(senders)])
    scene.add([rt.Receiver(f"r{i}", **pose) for i, pose in enumerate(receivers)])
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.3
    return rt.PathSolver()(scene, max_depth=2, samples_per_src=3000, **options)


def convert(tmp_path, *links, **settings):
    devices = {"bs": rt.Receiver("bs", **BS), "ris": rt.Receiver("ris", **RIS)}
    return risnet.sionna_scenario(*links, **devices, path=tmp_path / "p.csv", **SETTINGS | settings)


def order(across, up):
    return [(across - 1 - l1) * up + l2 for l2 in range(up) for l1 in range(across)]


@pytest.mark.parametrize("uplink", [True, False])
def test_channels_are_sionnas_own_for_turned_arrays_that_are_not_square(tmp_path, uplink):
    station, surface, handset = ([BS], array(3, 2)), ([RIS], array(5, 3, 0.4, 0.25)), (USERS, array(1, 1))
    pairs = (surface, station), (handset, surface), (handset, station)
    links = [trace(*a, *b, diffuse_reflection=True) if uplink else trace(*b, *a) for a, b in pairs]
    scenario = convert(tmp_path, *links, sequence="motion", block_s=0.01)
    assert (scenario.bs, scenario.ris) == (risnet.Array((3, 2)), risnet.Array((5, 3), (0.4, 0.25)))
    theirs = []
    for paths in links:
        a = paths.cir(sampling_frequency=100, num_time_steps=3, normalize_delays=False, out_type="numpy")[
            0
        ].sum(4)
        a = a.reshape(a.shape[0] * a.shape[1], -1, 3)
        theirs.append(a.transpose(2, 0, 1) if uplink else a.transpose(2, 1, 0))
    truth = scenario.sample(3).truth
    users = min(([0, 1], [1, 0]), key=lambda x: distance(truth["H_UR"], theirs[1][:, order(5, 3)][..., x]))
    assert distance(truth["H_RB"], theirs[0][:, order(3, 2)][..., order(5, 3)]) < 1e-3
    assert distance(truth["H_UR"], theirs[1][:, order(5, 3)][..., users]) < 1e-3
    assert distance(truth["H_direct"], theirs[2][:, order(3, 2)][..., users]) < 1e-3
    assert distance(truth["H_UR"][2], truth["H_UR"][0]) > 0.3
    assert convert(tmp_path, *links, fast_paths=None).fast.any() == uplink


def test_a_band_is_sionnas_own_frequency_response(tmp_path):
    station, surface, handset = ([BS], array(3, 2)), ([RIS], array(5, 3, 0.4, 0.25)), (USERS, array(1, 1))
    pairs = (surface, station), (handset, surface), (handset, station)
    links = [trace(*a, *b, diffuse_reflection=True) for a, b in pairs]
    problem, truth = convert(tmp_path, *links, subcarriers=32, bandwidth_hz=100e6).sample(1)
    theirs = [
        paths.cfr(np.array(problem.subcarriers, np.float32), normalize_delays=False, out_type="numpy")
        for paths in links
    ]
    link, users, direct = (x.reshape(x.shape[0] * x.shape[1], -1, 32).transpose(2, 0, 1) for x in theirs)
    users, direct, link = (
        users[:, order(5, 3)],
        direct[:, order(3, 2)],
        link[:, order(3, 2)][..., order(5, 3)],
    )
    chosen = min(([0, 1], [1, 0]), key=lambda x: distance(truth["H_UR"], users[..., x]))
    expected = {"H_RB": link, "H_UR": users[..., chosen], "H_direct": direct[..., chosen]}
    assert 20 * np.log10(distance(truth, expected)) < -50
    assert distance(truth["H_UR"][0, 0], truth["H_UR"][0, 1]) > 0.3


@pytest.mark.parametrize("uplink", [True, False])
def test_delays_and_distances_are_those_of_the_paths(tmp_path, uplink):
    pairs = ([RIS], [BS]), (USERS[:1], [RIS])
    links = [
        trace(a, array(1, 1), b, array(1, 1), diffuse_reflection=True)
        for a, b in (pair if uplink else pair[::-1] for pair in pairs)
    ]
    convert(tmp_path, *links)
    table = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    for name, other in ("bs", BS), ("user0", USERS[0]):
        rows = table[table["link"] == name]
        length, rough = 0.299792458 * rows["delay_ns"], rows["fast"] == 1
        assert length.min() == pytest.approx(
            np.linalg.norm(np.subtract(other["position"], RIS["position"])), 1e-4
        )
        assert rows["distance_m"][~rough] == pytest.approx(length[~rough], rel=1e-3)
        # A wave that was scattered once comes from a spot at the rest of its length from the other end.
        end = "departure" if name == "bs" else "arrival"
        azimuth, elevation = (np.radians(rows[f"{end}_{x}_deg"]) for x in ("azimuth", "elevation"))
        outward = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
        turned = Rotation.from_euler("ZYX", RIS["orientation"]).apply(np.transpose(outward))
        spots = RIS["position"] + rows["distance_m"][:, None] * turned
        rest = np.linalg.norm(spots - other["position"], axis=1)
        assert np.mean(np.abs(rows["distance_m"] + rest - length)[rough] < 0.01) > 0.3


@pytest.mark.slow
def test_the_tracing_script_gives_the_shipped_link(monkeypatch):
    monkeypatch.setattr(tracing, "_USERS", 1)
    rows = tracing.traced(tracing.LAYOUTS["room_los"])
    shipped = [x.split(",") for x in (FOLDER / "room_los.csv").read_text().splitlines()[1:]]
    ours, theirs = (sorted(x[:160], key=lambda row: -float(row[1]))[:5] for x in (rows, shipped))
    assert np.array(ours)[:, 1:].astype(float) == pytest.approx(np.array(theirs)[:, 1:].astype(float), abs=1)


def test_what_cannot_be_converted_is_named(tmp_path):
    link, users = trace([RIS], array(2, 2), [BS], array(2, 1)), trace(USERS, array(1, 1), [RIS], array(2, 2))
    for links, message in [
        ((users, link), "ris_bs has no end at the place of bs"),
        ((link, trace(USERS, array(1, 1), [RIS], array(4, 1))), "the same array"),
        ((link, trace(USERS, array(2, 1), [RIS], array(2, 2))), "one antenna"),
        ((link, trace(USERS, array(1, 1), [RIS], array(2, 2, polarization="VH"))), "one polarisation"),
        (
            (link, trace(USERS, array(1, 1), [RIS], array(2, 2), synthetic_array=False)),
            "synthetic_array=True",
        ),
        ((link, users, trace(USERS[::-1], array(1, 1), [BS], array(2, 1))), "the same order"),
    ]:
        with pytest.raises(risnet.InputError, match=message):
            convert(tmp_path, *links)
    assert not (tmp_path / "p.csv").exists()
