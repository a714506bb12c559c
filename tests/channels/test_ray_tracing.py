import numpy as np
import pytest
from small import distance, mean_db

from risnet import InputError, ResultWarning, estimate, load_problem, ray_traced_scenario

HEADER = (
    "link,gain_db,phase_deg,arrival_azimuth_deg,arrival_elevation_deg,"
    "departure_azimuth_deg,departure_elevation_deg"
)
TABLE = f"""{HEADER},fast
bs,-20,90,30,0,-30,0,0
bs,-40.5,10,-12.5,5,40,-20,1
Zoé,-20,180,0,30,7,8,
u2,-26.5,0,45,-10,1,2,
u2,-30,15.5,-50,3,1,2,
"""
SETTINGS = {"M": 3, "K": 2, "T": 4, "ris_shape": (2, 2), "inverse_noise_db": 90}
SAVED = {
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16 with tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "code page, CRLF": TABLE.replace("\n", "\r\n").encode("cp1252"),
    "semicolons, decimal commas": TABLE.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": TABLE.replace("-40.5", '"-40,5"').encode(),
    "letter case, units": TABLE.replace("gain_db", '"Gain (dB)"').replace("bs,-20", " BS ,-20").encode(),
    "title, blank rows": ("Factory, hall 2\n\n" + TABLE.replace("\nu2", "\n,,,,,,,\n\nu2")).encode(),
    "users without departures": TABLE.replace(",7,8,", ",,,").encode(),
    "trailing separators": TABLE.replace("\n", ",\n").encode(),
}


def scenario_of(folder, content, **more):
    (folder / "paths.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ray_traced_scenario(folder / "paths.csv", **{**SETTINGS, **more})


def test_channels_follow_the_geometry(tmp_path):
    problem, truth = scenario_of(tmp_path, TABLE).sample(3)
    assert problem.H_bar[0].numpy() == pytest.approx(0.1j * np.outer([1, -1j, -1], [1, 1j, 1, 1j]))
    fast = truth["H_RB"] - problem.H_bar
    assert fast.abs().numpy() == pytest.approx(10 ** (-40.5 / 20)) and distance(fast[0], fast[1]) > 0.01
    assert min(distance(h, np.array([-0.1, -0.1, 0.1j, 0.1j])) for h in truth["H_UR"][0].T) < 1e-12
    turned = scenario_of(tmp_path, TABLE, bs_azimuth_deg=30, ris_azimuth_deg=-30).sample(1).problem
    assert turned.H_bar.numpy() == pytest.approx(0.1j)
    problem, truth = scenario_of(tmp_path, TABLE, fast_paths=[]).sample(1)
    assert distance(problem.H_bar, truth["H_RB"]) == 0


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_spreadsheets_save_them(tmp_path, name):
    assert (
        distance(
            scenario_of(tmp_path, SAVED[name]).sample(2).truth, scenario_of(tmp_path, TABLE).sample(2).truth
        )
        == 0
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("gain_db", "gain"), "lacks the column gain_db"),
        (TABLE.replace("-40.5", "n/a"), "line 3: gain_db must be a plain number"),
        (TABLE.replace("-40.5", "-40,5"), "line 3 has more cells"),
        (TABLE.replace("-26.5", "-26,5"), "line 5 has more cells"),
        (TABLE.replace("0,30,7", "0,120,7"), "line 4: arrival_elevation_deg must lie within"),
        (TABLE.replace("bs,", "u1,"), "no BS-RIS paths"),
        (TABLE.replace("Zoé", "u2"), "only 1 users"),
        (TABLE.replace("Zoé", ""), "line 4: link is empty"),
        (TABLE.replace("bs,-40", "bs.,-40"), "line 3: link 'bs.' is unclear"),
        (TABLE.replace(",fast", ",note"), "which BS-RIS paths vary"),
        (TABLE[:-12], "line 6"),
        ("", "lacks the columns"),
    ],
)
def test_bad_tables_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        scenario_of(tmp_path, content)


def test_the_factory(shared, command, tmp_path):
    links = [
        shared("raytrace/Info_BR.txt").read_text(),
        *shared("raytrace/Info_RM.txt").read_text().split("<ue>"),
    ]
    lines = [HEADER]
    for index, text in enumerate(links):
        for phase, _, dbm, *angles in (line.split() for line in text.splitlines() if line.strip()):
            # The tracer transmits from the base station, so its departures are the uplink's arrivals.
            lines.append(
                ",".join(
                    [f"user{index}" if index else "bs", str(float(dbm) - 30), phase, *angles[2:], *angles[:2]]
                )
            )
    (tmp_path / "factory.csv").write_text("\n".join(lines))
    options = [
        "scenario=raytrace",
        "scenario.path=factory.csv",
        "scenario.fast_paths=[2,4]",
        "scenario.bs_azimuth_deg=90",
        "scenario.ris_azimuth_deg=270",
        "draws=2",
    ]
    command("simulate", *options, "output=random.npz")
    problem, truth = load_problem("random.npz")
    result = estimate(**problem._replace(noise_var=None)._asdict(), estimator="structured")
    assert result.trusted.all() and mean_db(result, truth)["cascade"] < -18
    command("simulate", *options, "scenario.phases=constant", "output=constant.npz")
    with pytest.warns(ResultWarning, match="2 of 2 draws .* not identifiable"):
        estimate(**load_problem("constant.npz").problem._asdict(), estimator="structured")


def test_a_doppler_column_moves_the_users(tmp_path):
    (tmp_path / "still.csv").write_text(TABLE, encoding="utf-8")
    with pytest.raises(InputError, match="needs a column `doppler_hz`"):
        ray_traced_scenario(tmp_path / "still.csv", sequence="motion", **SETTINGS)
    cells = ["Doppler_Hz", "", "", "25", "-10", "-10"]
    lines = (f"{line},{cell}" for line, cell in zip(TABLE.splitlines(), cells, strict=True))
    (tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
    U = (
        ray_traced_scenario(tmp_path / "p.csv", sequence="motion", block_s=0.002, **SETTINGS)
        .sample(3)
        .truth["H_UR"]
    )
    assert sorted((U[2, 0] / U[1, 0]).angle() / (2 * np.pi * 0.002)) == pytest.approx([-10, 25])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("bs,-80,1,2.4,1.8,-0.5,1.3,0\nanna,-70,2,-1.2,1.9,0,0,0", "like radians"),
        ("bs,1e-8,10,30,5,-30,0,0\nanna,1e-7,20,-50,9,0,0,0", "no gain_db is negative"),
        ("bs,80,10,30,5,-30,0,0\nanna,70,20,-50,9,0,0,0", "the negative of a path loss"),
        ("bs,-80,10,30,5,-30,0,0\nanna,-70,20,-50,9,0,0,0\nanna,0,0,0,0,0,0,0", "line 4: .*a path of gain 1"),
    ],
)
def test_other_units_are_warned_of(tmp_path, rows, message):
    (tmp_path / "p.csv").write_text(f"{HEADER},fast\n{rows}")
    with pytest.warns(ResultWarning, match=message):
        ray_traced_scenario(tmp_path / "p.csv", **SETTINGS | {"K": 1})


@pytest.mark.filterwarnings("error")
def test_paths_without_power_are_skipped_but_counted(tmp_path):
    header, *rows = TABLE.splitlines()
    padding = [
        "bs,-inf,0,0,0,0,0,0",
        "u2,NaN,NaN,NaN,NaN,NaN,NaN,NaN",
        "u9,-Inf,0,0,0,0,0,",
        "nan,nan,nan,,,,,",
    ]
    (tmp_path / "padded.csv").write_text(
        "\n".join([header, *padding[:1], *rows, *padding[1:]]), encoding="utf-8"
    )
    (tmp_path / "p.csv").write_text(TABLE, encoding="utf-8")
    clean = ray_traced_scenario(tmp_path / "p.csv", **SETTINGS).sample(2).problem.Y
    for fast in None, [3]:
        assert (
            distance(
                ray_traced_scenario(tmp_path / "padded.csv", fast, **SETTINGS).sample(2).problem.Y, clean
            )
            == 0
        )


def test_direct_paths_reach_the_base_station_without_the_surface(tmp_path):
    rows = "bs,-20,0,30,0,-30,0,0,0\nanna,-20,0,10,0,0,0,,\nanna,-40,90,30,0,0,0,,1\n"
    (tmp_path / "p.csv").write_text(f"{HEADER},fast,direct\n{rows}")
    truth = ray_traced_scenario(tmp_path / "p.csv", **SETTINGS | {"K": 1}).sample(1).truth
    assert truth["H_direct"][0, :, 0].tolist() == pytest.approx([0.01j, 0.01, -0.01j])
    assert truth["H_UR"].abs().flatten().tolist() == pytest.approx([0.1] * 4)
