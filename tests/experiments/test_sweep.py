import csv
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from small import RICIAN_OPTIONS, mean_db, rician, single
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risnet
from risnet import MessagePassing, Sample, save_problem
from risnet.config.compose import choices, load_config
from risnet.experiments.plan import points
from risnet.experiments.plots import figure_of
from risnet.experiments.summary import Row

SWEEP = [
    "sweep",
    *RICIAN_OPTIONS,
    "estimators=[algorithm1,structured,three_phase,oracle]",
    "values=[90,100]",
    "draws=6",
    "block=2",
    "methods.algorithm1.layers=40",
    "methods.structured.layers=2",
    "methods.oracle.layers=30",
    "device=cpu",
]


def table(folder):
    with open(Path(folder) / "results.csv") as file:
        return [
            {key: x for key, x in row.items() if key != "seconds_per_draw"} for row in csv.DictReader(file)
        ]


def row(rows, **keys):
    (found,) = (row for row in rows if all(row[key] == str(value) for key, value in keys.items()))
    return found


def test_the_table_holds_the_errors_of_a_direct_run_and_labels_help(command, tmp_path):
    command(*SWEEP, "output_dir=out")
    rows, (problem, truth) = table("out"), single(rician(6))
    found = row(rows, estimator="algorithm1", value=100, error="H_UR")
    assert float(found["mean_db"]) == pytest.approx(
        mean_db(MessagePassing(40)(problem), truth)["H_UR"], abs=1e-3
    )
    assert (
        float(found["ci_low_db"])
        < float(found["mean_db"])
        < float(found["ci_high_db"])
        < float(found["worst_db"])
    )
    assert (found["draws"], found["not_converged"], found["help_from_truth"]) == ("6", "1", "")
    assert (
        row(rows, estimator="three_phase", value=90, error="H_UR")["help_from_truth"] == "scale from true h_1"
    )
    assert row(rows, estimator="three_phase", value=90, error="cascade")["help_from_truth"] == ""
    assert row(rows, estimator="oracle", value=90, error="H_UR")["help_from_truth"] == "true H_RB"
    assert "replica_bound" not in {row["estimator"] for row in rows}
    assert (tmp_path / "out/plot.pdf").read_bytes().startswith(b"%PDF") and (
        tmp_path / "out/plot.png"
    ).exists()


@pytest.mark.slow
def test_a_killed_sweep_and_two_workers_give_the_errors_of_a_plain_run(command, tmp_path):
    command(*SWEEP, "output_dir=plain")
    process = subprocess.Popen([sys.executable, "-m", "risnet", *SWEEP, "output_dir=killed"])
    while process.poll() is None and len(list(tmp_path.glob("killed/parts/*.json"))) < 3:
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert int(re.search(r"Reusing (\d+) of 24", command(*SWEEP, "output_dir=killed"))[1]) < 24
    subprocess.run([sys.executable, "-m", "risnet", *SWEEP, "output_dir=two [é]", "workers=2"], check=True)
    assert (tmp_path / "two [é]/jobs/1").is_dir()
    assert table("killed") == table("plain") == table("two [é]")


@pytest.mark.slow
def test_submitit_runs_the_same_jobs(command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    options = [*SWEEP, "estimators=[algorithm1]"]
    command(*options, "output_dir=plain")
    subprocess.run(
        [sys.executable, "-m", "risnet", *options, "output_dir=queue", "hydra/launcher=submitit_local"],
        check=True,
    )
    assert list(tmp_path.glob("queue/jobs/.submitit/*/*_result.pkl")) and table("queue") == table("plain")


@pytest.mark.slow
def test_changed_settings_never_reuse_old_results(command):
    options = [*SWEEP, "estimators=[algorithm1]", "output_dir=out"]
    command(*options)
    before = table("out")
    assert "Reusing 6 of 8" in command(*options, "draws=8")
    for change in "seed=1", "methods.algorithm1.layers=5", "scenario.kappa=3", "give_noise=false":
        assert "Reusing" not in command(*options, change) and table("out") != before


def test_a_files_units_do_not_favour_the_baselines_with_their_own_pilots(command):
    problem, truth = rician(2)
    quiet = problem._replace(Y=problem.Y / 32, X=problem.X / 32, noise_var=problem.noise_var / 1024)
    for name, one in ("loud", problem), ("quiet", quiet):
        save_problem(f"{name}.npz", Sample(one, truth))
        command(
            "sweep",
            "scenario=file",
            f"scenario.path={name}.npz",
            "draws=2",
            "estimators=[three_phase]",
            f"output_dir={name}",
        )
    assert table("loud") == table("quiet")


def test_published_curves_are_dropped_on_another_scenario(command, tmp_path):
    command("sweep", "experiment=fig8", *RICIAN_OPTIONS, "estimators=[on_off]", "draws=1", "values=[90]")
    assert "published: null" in (tmp_path / "outputs/fig8/config.yaml").read_text()


def test_the_bound_and_events_on_the_prior_model(command, tmp_path):
    command("sweep", "experiment=fig5", "draws=2", "values=[-20,-30]", "~cases.K100")
    assert float(
        row(table("outputs/fig5"), estimator="replica_bound", value=-20, error="G")["mean_db"]
    ) == pytest.approx(-22.4447, abs=1e-3)
    events = EventAccumulator(str(tmp_path / "outputs/fig5/events/replica bound")).Reload()
    assert [event.step for event in events.Scalars("K40/MSE of G (dB) against inverse_noise_db")] == [
        -30,
        -20,
    ]


def test_a_phase_diagram_and_the_shortest_length(command):
    grid = ["cases.T_and_K.values=[5,120]", "cases.T_and_K.second_values=[20,40]", "~cases.M_and_L"]
    command("sweep", "experiment=fig7", "draws=1", "methods.algorithm1.layers=40", *grid)
    short, long = (
        float(
            row(table("outputs/fig7"), estimator="algorithm1", error="G", value=T, second_value=40)["mean_db"]
        )
        for T in (5, 120)
    )
    assert long < -20 < short
    lengths = ["cases.L50_M128.values=[4,80]", "~cases.L100_M100", "methods.algorithm1.layers=150"]
    assert "more: 80 (100% of 1 draws)" in command("sweep", "experiment=table4", "draws=1", *lengths)


def test_the_worked_example_of_the_docs_joins_a_sweep(command, tmp_path):
    page = (Path(__file__).parents[2] / "docs/extending.md").read_text()
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    line = re.search(r"risnet (sweep .*_target_.*)", page)[1]
    command(
        *line.replace("'", "").split(),
        "estimators=[mine]",
        "scenario.kappa=1e9",
        "values=[200]",
        "dtype=complex128",
        "output_dir=out",
    )
    assert float(row(table("out"), estimator="mine", error="H_UR")["mean_db"]) < -60


@pytest.mark.parametrize("name", choices("experiment"))
def test_every_experiment_builds_and_takes_draws_and_a_folder(name):
    config = load_config("sweep", [f"experiment={name}", "draws=3", "output_dir=there"])
    assert (config["name"], config["draws"], config["output_dir"]) == (name, 3, "there") and len(
        points(config)
    ) > 1


def test_an_estimator_parameter_leaves_the_other_estimators_alone():
    sweep = points(load_config("sweep", ["experiment=fig9"]))
    assert np.unique([p.estimator["grid_ratio"] for p in sweep if p.name == "oracle"]).size == 6
    assert len({repr(p.estimator) for p in sweep if p.name == "parafac"}) == 1


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("parameter=snr", "cannot sweep 'snr'"),
        ("estimators=[best]", "algorithm1, unfolded"),
        ("values=[1,1]", "different"),
        ("values=[90,loud]", "inverse_noise_db"),
        ("scenario.phases=dft", "cannot use `phases`"),
        ("workers=0", "workers"),
        ("methods.oracle._target_=absent.Class", "cannot import"),
        ("hydra/launcher=cloud", "joblib"),
    ],
)
def test_bad_sweeps(refusal, option, message):
    assert message in refusal(*SWEEP, option)


def test_a_sweep_without_H_bar_reports_the_cascade_alone(command):
    names = "estimators=[joint,somp,lmmse,parafac,three_phase]"
    command(
        "sweep", "experiment=pilots_alone", *RICIAN_OPTIONS, names, "values=[60]", "draws=3", "output_dir=out"
    )
    rows = table("out")
    assert {(row["error"], row["help_from_truth"]) for row in rows} == {("cascade", "")}
    errors = {row["estimator"]: float(row["mean_db"]) for row in rows}
    assert (
        errors["joint"] < errors["lmmse"] - 3 and row(rows, estimator="joint")["predicted_within_3db"] == "1"
    )


def test_rates_are_those_on_the_true_channels_gross_and_net(command, refusal, tmp_path):
    options = ["experiment=net_rate", *RICIAN_OPTIONS, "estimators=[joint]", "values=[60,20]", "draws=3"]
    command("sweep", *options, "rate.coherence=100", "output_dir=out")
    with open("out/rates.csv") as file:
        rows = list(csv.DictReader(file))
    sample = single(rician(T=60, phases="random", slow_clusters=2, inverse_noise_db=90, give_H_bar=False))
    found = risnet.configure(risnet.Joint()(sample.problem._replace(noise_var=None)), noise_var=1e-9)
    expected = float(risnet.sum_rate(*sample.truth.values(), *found[:2], 1e-9).mean())
    ours, true, random = (
        row(rows, estimator=x, value=60) for x in ("joint", "true_channels", "random_phases")
    )
    assert (float(ours["gross_rate"]), float(ours["net_rate"])) == pytest.approx(
        (expected, 0.4 * expected), rel=1e-3
    )
    assert float(random["gross_rate"]) < expected < float(true["gross_rate"]) and true["help_from_truth"]
    assert (tmp_path / "out/rates.png").exists() and len(rows) == 6
    assert "Reusing" not in command("sweep", *options, "rate.bits=1", "output_dir=out")
    assert "physical scenario" in refusal("sweep", "scenario=prior", "rate.power=1")


def test_the_faults_experiment_shows_what_mending_gains(command):
    others = [f"~cases.{x}" for x in load_config("sweep", ["experiment=faults"])["cases"] if x != "DC_offset"]
    sizes = ["scenario.M=16", "scenario.K=2", "scenario.T=64", "scenario.ris_shape=[4,4]", "draws=2"]
    command("sweep", "experiment=faults", *others, *sizes, "cases.DC_offset.values=[0]", "output_dir=out")
    errors = {row["estimator"]: float(row["mean_db"]) for row in table("out")}
    assert errors["joint"] < -15 and errors["not_mended"] > errors["joint"] + 6


def test_many_cases_of_one_error_stand_abreast():
    blank = Row._make(0 for _ in Row._fields)._replace(estimator="joint", error="cascade", parameter="T")
    rows = [
        blank._replace(case=x, value=T, second_parameter="", help_from_truth="")
        for x in "abcd"
        for T in (1, 2)
    ]
    figure = figure_of(rows, {"name": "four", "draws": 1, "published": None})
    assert figure.get_suptitle() == "four: 1 draw a point"
    assert [x.get_title() for x in figure.axes] == list("abcd")
    assert figure.axes[0].get_subplotspec().get_geometry()[:2] == (2, 3)
