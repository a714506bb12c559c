"""Which weights are kept, learning without true channels, and the weights that ship."""

import lightning
import numpy as np
import pytest
import torch
from small import RICIAN_OPTIONS, distance, mean_db, rician, single

import risnet
from risnet.channels.seeds import Seed
from risnet.config.compose import load_config
from risnet.io.checkpoints import read_checkpoint
from risnet.training import comparison
from risnet.training.objective import held_out_misfit, relapse
from risnet.training.pilots import HeldOutPilots
from risnet.training.run import train

QUIET = ["trainer.enable_progress_bar=false", "validation_draws=2"]
QUICK = [*RICIAN_OPTIONS, *QUIET, "estimator.layers=3", "batch_size=2", "reference_layers=2"]


def test_the_best_validated_weights_are_kept_through_a_collapse_and_a_resumption(tmp_path):
    class Ruin(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 2:
                module.estimator.offsets.per_layer.data.fill_(-3)

    def kept(folder, steps):
        options = [
            f"output_dir={tmp_path / folder}",
            f"trainer.max_steps={steps}",
            "trainer.val_check_interval=2",
        ]
        module, _ = train(load_config("train", [*QUICK, *options]), (Ruin(),))
        saved = risnet.load_checkpoint(tmp_path / folder / "checkpoints/weights.pt").state_dict()
        assert module.kept().step == 2 and distance(module.estimator.state_dict(), saved) == 0
        return saved

    before = kept("short", 2)
    assert distance(kept("ruined", 3), before) == 0 and distance(kept("ruined", 5), before) == 0
    last = read_checkpoint(tmp_path / "ruined/checkpoints/last.ckpt")
    assert last["state_dict"]["estimator.offsets.per_layer"].max() < -2


def test_the_saved_weights_are_an_average_of_the_last_steps(tmp_path):
    seen = []

    class Note(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append(module.estimator.offsets.per_layer.detach().clone())

    module, _ = train(
        load_config("train", [*QUICK, f"output_dir={tmp_path}", "trainer.max_steps=10"]), (Note(),)
    )
    expected = 0.8 * seen[9] + 0.2 * (8 / 9 * seen[8] + 1 / 9 * seen[7])
    assert distance(module.estimator.offsets.per_layer, expected) < 1e-6 < distance(expected, seen[9])


def test_fine_tuning_that_only_harms_keeps_the_weights_that_it_started_from(command):
    line = [
        "train",
        *QUIET,
        "checkpoint=rician_fast",
        "learning_rate=3",
        "batch_size=1",
        "trainer.max_steps=2",
    ]
    assert "from the start validated best" in command(*line)
    kept, shipped = (
        risnet.load_checkpoint(x).state_dict()
        for x in ("outputs/train/checkpoints/weights.pt", "rician_fast")
    )
    assert distance(kept, shipped) == 0


def test_a_finished_run_names_the_same_step_again(command):
    line = ["train", *QUICK, "trainer.max_steps=3", "trainer.val_check_interval=2", "learning_rate=0.05"]
    assert all("after step 3 validated best" in command(*line) for _ in range(2))


def test_a_validation_amid_accumulated_batches_saves_nothing(tmp_path):
    class Kill(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index == 5:
                raise SystemExit

    def run(folder, *callbacks):
        options = [
            "trainer.accumulate_grad_batches=3",
            "trainer.val_check_interval=4",
            "checkpoint_every=1",
            "trainer.max_steps=3",
        ]
        return train(load_config("train", [*QUICK, *options, f"output_dir={tmp_path / folder}"]), callbacks)[
            0
        ].averaged()["weights"]

    with pytest.raises(SystemExit):
        run("broken", Kill())
    assert distance(run("broken"), run("unbroken")) == 0


def test_a_lean_layers_floor_on_the_noise_is_not_reported_as_the_noise():
    problem, estimator = rician(T=40, inverse_noise_db=160).problem, risnet.Structured(2, lean=True)
    for given in problem, problem._replace(noise_var=None):
        assert (estimator(given).noise_var * 1e16).tolist() == pytest.approx([1] * 3, rel=0.2)


def test_a_first_try_runs_no_converged_reference(command, monkeypatch):
    depths, solve = set(), risnet.MessagePassing.solve
    monkeypatch.setattr(risnet.MessagePassing, "solve", lambda s, *x: depths.add(s.layers) or solve(s, *x))
    text = command("train", *QUICK[:-1], "trainer.max_steps=2")
    assert depths == {3} and "reference curves are left out" in text and "oracle" not in text


@pytest.mark.slow
def test_the_replica_experiment_moves_toward_the_bound(tmp_path, refusal):
    options = [
        "experiment=replica",
        *QUIET[:1],
        "validation_draws=16",
        "reference_layers=2",
        f"output_dir={tmp_path}",
    ]
    _, found = train(
        load_config(
            "train", [*options, "trainer.max_steps=12", "trainer.val_check_interval=12", "batch_size=2"]
        )
    )
    bound, trained = (found.latest[name]["G"] for name in (comparison.BOUND, comparison.TRAINED))
    assert bound - 1 < trained < found.first["G"] - 0.5 and not found.beside
    assert "choose from replica" in refusal("train", "experiment=fig8")
    assert "unknown experiment 'replica'" in refusal("sweep", "experiment=replica")


def test_held_out_slots_are_unseen_and_measure_the_error_plus_the_noise():
    problem, truth = rician(5, M=24, T=600, phases="random", direct_db=0, inverse_noise_db=90)
    scenario = HeldOutPilots.of(problem)
    (kept, held), again = (scenario.sample(4, first=first, stream="train") for first in (0, 4))
    slots = [set(Y[0, 0].tolist()) for Y in (kept.Y, held["Y"], problem.Y, again.truth["Y"])]
    assert (
        len(slots[1]) == 100
        and not slots[0] & slots[1]
        and slots[0] | slots[1] == slots[2] > slots[3] != slots[1]
    )
    assert set(scenario.sample(2, stream="validation").problem.Y[0, 0].tolist()) < set(
        problem.Y[4, 0].tolist()
    )

    true, power = {name: x[:4] for name, x in truth.items()}, held["Y"].abs().square().mean((1, 2))
    assert (held_out_misfit(true, held) * power).tolist() == pytest.approx([1e-9] * 4, rel=0.1)
    lost = (true["H_RB"] @ (held["phases"] * (true["H_UR"] @ held["X"]))).abs().square().mean((1, 2))
    halved = held_out_misfit(true | {"H_UR": true["H_UR"] / 2}, held) * power
    assert halved.tolist() == pytest.approx((lost / 4 + 1e-9).tolist(), rel=0.1)


@pytest.mark.slow
def test_training_on_pilots_alone_lowers_the_true_error_and_never_reads_the_truth(command, refusal):
    def sample(draws, seed):
        return single(rician(draws, seed, T=48, phases="random", give_H_bar=False))

    problem, truth = sample(20, 0)
    arrays = {"rx": problem.Y, "X": problem.X, "phases": problem.phases}
    np.savez("alone.npz", **arrays)
    np.savez("beside.npz", **arrays, H_RB=truth["H_RB"].flip(0), H_UR=truth["H_UR"])
    options = [
        *QUIET,
        "names.Y=rx",
        "ris_shape=[2,3]",
        "estimator.layers=2",
        "estimator.tol=0",
        "learning_rate=0.1",
    ]
    for name in "alone", "beside":
        text = command(
            "train",
            f"input={name}.npz",
            *options,
            "batch_size=4",
            "trainer.max_steps=10",
            f"output_dir={name}",
        )
    assert "Using estimator=joint" in text and "misfit of held-out slots" in text
    trained, other = (
        risnet.load_checkpoint(f"{name}/checkpoints/weights.pt") for name in ("alone", "beside")
    )
    assert distance(trained.state_dict(), other.state_dict()) == 0
    problem, truth = sample(16, 1)
    assert (
        mean_db(trained(problem), truth)["cascade"]
        < mean_db(trained.untrained()(problem), truth)["cascade"] - 0.5
    )

    for option, words in (
        ("noise_range_db=[1,2]", "their own noise"),
        ("scenario.K=3", "replaces the scenario"),
    ):
        assert words in refusal("train", "input=alone.npz", *options, option)
    assert "names was" in refusal("train", "input=alone.npz", *options, "names.X=X", "output_dir=alone")
    assert "describes input=" in refusal("train", "ris_shape=[2,3]")
    np.savez("one.npz", **{name: x[0] for name, x in arrays.items()})
    assert "at least 2 draws" in refusal("train", "input=one.npz", *options)


def test_the_mixed_family_has_its_stated_snr_and_varies_its_sizes():
    scenario = risnet.MixedScenario(inverse_noise_db=np.inf)
    problem, truth = scenario.sample(24)
    assert problem.noise_var is None and problem.Y.abs().square().mean() == pytest.approx(1, rel=0.05)
    ranks = torch.linalg.matrix_rank(truth["H_RB"], rtol=0.1)
    assert ranks.min() == 1 and ranks.max() > 4
    batches = [scenario.for_batch(Seed(0, "train", index)) for index in range(30)]
    assert len({x.ris_shape for x in batches}) > 3 and {x.give_H_bar for x in batches} == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("level", [80, 110])
def test_rician_structured_is_within_a_decibel_of_the_converged_estimator(level):
    problem, truth = single(risnet.RicianScenario(inverse_noise_db=level).sample(12))
    trained, converged = (
        mean_db(x(problem._replace(noise_var=None)), truth)["H_UR"]
        for x in (risnet.load_checkpoint("rician_structured"), risnet.Structured())
    )
    assert trained < converged + 1


@pytest.mark.slow
def test_the_released_schedule_keeps_its_gain_and_says_that_it_leaves_small_surfaces_alone():
    schedule, (problem, truth) = (
        risnet.load_checkpoint("general_schedule"),
        single(risnet.MixedScenario().sample(8)),
    )
    assert (
        mean_db(schedule(problem), truth)["cascade"]
        < mean_db(risnet.Joint()(problem), truth)["cascade"] - 0.3
    )
    small = single(risnet.MixedScenario(ris_shape=(4, 4), T=80, give_H_bar=True).sample(2))
    with pytest.warns(risnet.ResultWarning, match="a schedule is not for small surfaces"):
        assert distance(schedule(small.problem).means, risnet.Joint()(small.problem).means) == 0


def test_only_layers_that_are_worse_than_the_first_count_as_a_relapse():
    H, levels = torch.ones(1, 2, 3, dtype=torch.complex128), torch.tensor([0.1, 0.05, 0.2, 1e4])
    history = {"H_RB": H[:, None] * (1 + levels[:, None, None])}
    estimate = risnet.Estimate({}, None, None, history=history)
    assert float(relapse(estimate, {"H_RB": H})) == pytest.approx(np.log(4) + np.log(10), rel=1e-3)
    assert relapse(estimate._replace(history=None), {"H_RB": H}) == 0
