import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
from small import RICIAN, RICIAN_OPTIONS, distance, mean_db, prior, rician, single
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risnet
from risnet.config.compose import load_config
from risnet.io.checkpoints import SHIPPED
from risnet.training.run import train
from risnet.training.stream import ChannelStream

QUICK = [
    *RICIAN_OPTIONS,
    "estimator.layers=5",
    "batch_size=4",
    "learning_rate=0.005",
    "validation_draws=8",
    "reference_layers=10",
    "trainer.enable_progress_bar=false",
    "trainer.accelerator=cpu",
]


def run(folder, *options, callbacks=()):
    return train(load_config("train", [f"output_dir={folder}", *QUICK, *options]), callbacks)


def weights(folder):
    return risnet.load_checkpoint(folder / "checkpoints/weights.pt").state_dict()


def events(folder, name):
    return EventAccumulator(str(folder / "events" / name)).Reload()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, run(folder, "trainer.max_steps=30", "trainer.val_check_interval=15")[0]


def test_a_short_run_lowers_the_validation_loss(finished):
    folder, module = finished
    from risnet.training.objective import loss_of

    untrained = risnet.MessagePassing(5, tol=0, damping=0.25)(module.validation.problem)
    losses = [event.value for event in events(folder, "trained").Scalars("training/validation loss")]
    assert losses[1] < losses[0] < loss_of(untrained, module.validation.truth) - 0.1
    assert "max_steps: 30" in (folder / "config.yaml").read_text()


def test_the_events_hold_four_curves_in_one_chart_and_no_bound_on_rician_data(finished):
    folder, _ = finished
    on_prior, on_rician = (
        "2. Prior model at -20 dB/MSE of G (dB)",
        "1. Rician model at 95 dB/NMSE of H_UR (dB)",
    )
    for name in "trained", "untrained, same depth", "Algorithm 1, converged", "replica bound":
        assert [event.step for event in events(folder, name).Scalars(on_prior)] == [0, 15, 30]
    assert events(folder, "replica bound").Scalars(on_prior)[0].value == pytest.approx(-22.4447, abs=1e-3)
    assert not any("Rician" in tag for tag in events(folder, "replica bound").Tags()["scalars"])
    assert events(folder, "oracle, true H_RB").Tags()["scalars"] == [on_rician]
    assert len(events(folder, "trained").Tags()["images"]) == 3


@pytest.mark.parametrize("name", ["weights.pt", "last.ckpt"])
def test_checkpoint_round_trip(finished, command, name):
    folder, module = finished
    path, sample = folder / "checkpoints" / name, single(rician(inverse_noise_db=95))
    expected = module.estimator(sample.problem)
    assert distance(risnet.load_checkpoint(path)(sample.problem).means, expected.means) < 1e-6
    assert (
        distance(
            risnet.estimate(*sample.problem[:4], noise_var=10**-9.5, checkpoint=path).means, expected.means
        )
        < 1e-6
    )
    risnet.save_problem("p.npz", sample)
    text = command("estimate", "input=p.npz", "estimator=unfolded", f"checkpoint={path}")
    assert f"{mean_db(expected, sample.truth)['H_UR']:.2f}" in text and "training data" not in text


@pytest.mark.parametrize(
    ("sample", "words"),
    [(rician(inverse_noise_db=130), "an SNR of"), (rician(M=30), "M = 30"), (prior(), "angular problem")],
)
def test_use_far_from_the_training_data_warns(finished, sample, words):
    with pytest.warns(risnet.ResultWarning, match=words):
        risnet.load_checkpoint(finished[0] / "checkpoints/weights.pt")(sample.problem)


def test_a_killed_run_resumes_to_the_same_weights(finished, tmp_path):
    class Kill(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 17:
                raise SystemExit

    options = "trainer.max_steps=30", "trainer.val_check_interval=15", "checkpoint_every=7"
    with pytest.raises(SystemExit):
        run(tmp_path, *options, callbacks=(Kill(),))
    assert distance(weights(tmp_path), weights(finished[0])) > 0.01
    assert run(tmp_path, *options)[0].first_step == 14
    assert distance(weights(tmp_path), weights(finished[0])) == 0


def test_another_run_in_the_same_folder_is_refused(finished, refusal):
    before = weights(finished[0])
    assert "seed was 0" in refusal("train", f"output_dir={finished[0]}", *QUICK, "seed=1")
    assert distance(weights(finished[0]), before) == 0


def test_a_non_finite_step_is_skipped_and_counted(tmp_path):
    class Poison(lightning.Callback):
        def on_after_backward(self, trainer, module):
            if trainer.global_step == 2:
                next(module.parameters()).grad[0, 0] = torch.nan

    module, _ = run(tmp_path / "poisoned", "trainer.max_steps=3", callbacks=(Poison(),))
    run(tmp_path / "shorter", "trainer.max_steps=2")
    assert (
        module.skipped_steps == 1
        and distance(weights(tmp_path / "poisoned"), weights(tmp_path / "shorter")) == 0
    )


@pytest.mark.slow
def test_two_processes_train_as_one_with_twice_the_batch(tmp_path):
    """That holds only if the ranks see different draws and average their gradients."""
    options = "trainer.max_steps=3", "estimator.learn_gains=false"
    script = Path(__file__).parents[2] / "train.py"
    ddp = ["trainer.devices=2", "trainer.strategy=ddp", "batch_size=1", f"output_dir={tmp_path / 'ddp'}"]
    subprocess.run([sys.executable, script, *QUICK, *options, *ddp], check=True, timeout=240)
    run(tmp_path / "one", *options, "batch_size=2")
    assert distance(weights(tmp_path / "ddp"), weights(tmp_path / "one")) < 1e-3


def test_the_stream_covers_its_noise_range():
    batches = iter(ChannelStream(risnet.RicianScenario(**RICIAN), (80, 110), 32, seed=0))
    levels = -10 * torch.cat([next(batches).problem.noise_var for _ in range(2)]).log10()
    assert 80 < levels.min() < 83 and 107 < levels.max() < 110 and len(levels.unique()) == 64


def test_the_structured_estimator_trains_on_a_file(command, refusal, tmp_path):
    risnet.save_problem("mine.mat", rician(5, phases="random"))
    options = ["estimator=structured", "estimator.layers=2", "scenario=file", "scenario.path=mine.mat"]
    assert "0 skipped" in command(
        "train", *QUICK[5:], *options, "output_dir=s", "trainer.max_steps=2", "validation_draws=2"
    )
    trained = risnet.load_checkpoint(tmp_path / "s/checkpoints/weights.pt")
    assert isinstance(trained, risnet.Structured) and all(p.abs().sum() > 0 for p in trained.parameters())
    scenario = risnet.file_scenario("mine.mat")
    seen, held_out = (
        scenario.sample(8, stream=name).truth["H_UR"][:, 0, 0].tolist() for name in ("train", "validation")
    )
    assert len(set(seen)) == 4 and not set(seen) & set(held_out)
    risnet.save_problem("mine.mat", rician(5, seed=1, phases="random"))
    assert "data_sha256" in refusal("train", *QUICK[5:], *options, "output_dir=s", "validation_draws=2")


@pytest.mark.parametrize(
    ("option", "message"),
    [("trainer.max_step=3", "unknown option trainer.max_step"), ("trainer.accelerator=tpu", "trainer:"),
     ("noise_range_db=90", "[low,high]"), ("scenario.phases=random", "estimator=structured"),
     ("trainer.precision=bf16-mixed", "32 bits"), ("batch_size=0", "batch_size")],
)  # fmt: skip
def test_bad_training_options(refusal, tmp_path, option, message):
    assert message in refusal("train", *QUICK, option)
    assert not list(tmp_path.iterdir())


def altered(change):
    def write(path):
        content = torch.load(SHIPPED["rician"], weights_only=True)
        change(content["risnet"])
        torch.save(content, path)

    return write


BAD_CHECKPOINTS = {
    "no checkpoint file": lambda path: None,
    "corrupt, or": lambda path: path.write_bytes(SHIPPED["rician"].read_bytes()[:900]),
    "plain weights": lambda path: torch.save(torch.nn.Linear(1, 1), path),
    "not a risnet checkpoint": lambda path: torch.save({"state_dict": {}}, path),
    "newer than 3": altered(lambda record: record.update(format_version=4)),
    "checksum": altered(lambda record: record["weights"]["offsets.per_layer"][3].add_(1)),
}


@pytest.mark.parametrize("message", BAD_CHECKPOINTS)
def test_a_corrupt_or_foreign_checkpoint_is_refused(refusal, tmp_path, message):
    BAD_CHECKPOINTS[message](tmp_path / "w.pt")
    assert message in refusal("estimate", "input=p.npz", "estimator=unfolded", "checkpoint=w.pt")


@pytest.mark.parametrize(("level", "converged_db"), [(80, -9.6), (95, -16.0), (110, -15.0)])
def test_the_shipped_weights_reach_converged_algorithm1(level, converged_db):
    problem, truth = single(risnet.RicianScenario(inverse_noise_db=level).sample(24))
    estimator = risnet.load_checkpoint()
    assert estimator.layers <= 50 and not estimator.trained_on.departures(problem)
    assert mean_db(estimator(problem), truth)["H_UR"] < converged_db


def test_the_fast_shipped_weights_beat_any_constant_step_at_their_depth():
    problem, truth = single(risnet.RicianScenario().sample(24))
    estimator = risnet.load_checkpoint("rician_fast")
    constant = (risnet.MessagePassing(estimator.layers, tol=0, damping=step) for step in (0.25, 0.275, 0.3))
    best = min(mean_db(other(problem), truth)["H_UR"] for other in constant)
    assert mean_db(estimator(problem), truth)["H_UR"] < best - 3


@pytest.mark.slow
def test_joint_trains_on_the_cascade_and_sees_the_geometry(tmp_path):
    shapes = []

    class Watch(lightning.Callback):
        def on_train_start(self, trainer, module):
            module.estimator.register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].bs_shape))

    blind = [
        "scenario.T=40",
        "scenario.phases=random",
        "scenario.give_H_bar=false",
        "scenario.bs_shape=[4,3]",
    ]
    options = ["estimator=joint", "estimator.layers=3", "estimator.tol=0", "learning_rate=0.1"]
    module, comparison = run(
        tmp_path, *blind, *options, "trainer.max_steps=20", "trainer.precision=64-true", callbacks=(Watch(),)
    )
    assert module.skipped_steps == 0 and set(shapes) == {(4, 3)} and list(comparison.first) == ["cascade"]
    assert comparison.latest["trained"]["cascade"] < comparison.first["cascade"] - 0.5
    trained, problem = risnet.load_checkpoint(tmp_path / "checkpoints/weights.pt"), module.validation.problem
    assert distance(trained(problem).means["H_UR"], module.estimator(problem).means["H_UR"]) < 1e-4
