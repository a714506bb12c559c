"""A user's own networks: their modes and types, a cascade alone, and a training loop of their own."""

import csv

import lightning
import numpy as np
import pytest
import torch
from small import distance, mean_db, rician, single
from torch.utils.data import DataLoader

import risnet
from risnet.estimators.adapter import as_estimator, evaluating

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
SIZES = {"M": 4, "K": 2, "T": 40, "ris_shape": (2, 3), "phases": "random", "inverse_noise_db": 100}
SCENARIO = risnet.RicianScenario(**SIZES)
OPTIONS = [
    f"scenario.{key}={value}".replace(" ", "").replace("(", "[").replace(")", "]")
    for key, value in SIZES.items()
]
TRAIN = [
    "train",
    *OPTIONS,
    "validation_draws=4",
    "batch_size=2",
    "reference_layers=1",
    "trainer.val_check_interval=2",
]
OWN = ["estimator=own", f"estimator._target_={__name__}.Network"]


def least_squares(problem):
    sent = (problem.phases[:, :, None] * problem.X[:, None]).flatten(1, 2)
    return (problem.Y @ torch.linalg.pinv(sent)).unflatten(2, (problem.phases.shape[1], -1))


def alone(cascade):
    yes = torch.ones(len(cascade), dtype=torch.bool)
    return risnet.Estimate({"cascade": risnet.Gaussian(cascade, cascade.real * torch.nan)}, yes, yes.long())


class Network(risnet.Estimator):
    """Layers that cast nothing, have buffers and depend on the mode."""

    fixed_depth = True

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.5)
        )

    def solve(self, problem, history, progress):
        cascade = least_squares(problem)
        scale = cascade.abs().mean((1, 2, 3), True)
        change = self.layers(torch.view_as_real(cascade / scale).reshape(-1, 2))
        return alone(cascade + 0.05 * scale * torch.view_as_complex(change).view_as(cascade))


class Scaled(risnet.Estimator):
    """It forgets to pass its argument on."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain, self.step = gain, torch.nn.Parameter(torch.ones(()))

    def solve(self, problem, history, progress):
        return alone(self.gain * self.step * least_squares(problem))


class Plain(torch.nn.Module):
    def __init__(self, swapped=False):
        super().__init__()
        self.swapped = swapped

    def forward(self, problem):
        return alone(least_squares(problem).mT if self.swapped else least_squares(problem))


def rows(path="outputs/sweep/results.csv"):
    with open(path) as file:
        return {row["error"]: float(row["mean_db"]) for row in csv.DictReader(file)}


def test_a_network_gives_one_error_in_validation_estimates_and_sweeps(command):
    text = command(*TRAIN, *OWN, "trainer.max_steps=4", "output_dir=run")
    network, sample = risnet.load_checkpoint(weights := "run/checkpoints/weights.pt"), SCENARIO.sample(4)
    validation = single(SCENARIO.sample(4, stream="validation"))
    error = mean_db(network(validation.problem), validation.truth)["cascade"]
    assert any(line.split() == ["trained", f"{error:.2f}"] for line in text.splitlines())
    assert "NMSE of H_UR" not in text and not network.training

    risnet.save_problem("p.npz", sample)
    error = mean_db(network(sample.problem), sample.truth)["cascade"]
    for named in [], OWN:
        text = command("estimate", "input=p.npz", f"checkpoint={weights}", *named)
        assert f"{error:.2f}" in text and "only the cascade has an error" in text
    command(
        "sweep",
        *OPTIONS,
        "estimators=[unfolded]",
        f"methods.unfolded.checkpoint={weights}",
        "values=[100]",
        "draws=4",
    )
    assert rows() == {"cascade": pytest.approx(error, abs=1e-3)}
    assert "bit/s/Hz" in command("configure", "input=p_result.npz", "noise_var=1e-10")


def test_dropout_repeats_and_buffers_are_averaged(command):
    for name, steps in ("whole", 12), ("resumed", 6), ("resumed", 12):
        command(
            *TRAIN, *OWN, f"trainer.max_steps={steps}", "trainer.val_check_interval=12", f"output_dir={name}"
        )
    whole, resumed = (torch.load(f"{name}/checkpoints/last.ckpt") for name in ("whole", "resumed"))
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], rtol=0, atol=0)
    last, kept = whole["state_dict"], whole["risnet"]["weights"]
    assert kept["layers.1.num_batches_tracked"] == last["estimator.layers.1.num_batches_tracked"] == 12
    assert 0 < distance(kept["layers.1.running_var"], last["estimator.layers.1.running_var"]) < 0.2


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_a_call_runs_a_module_in_its_precision_and_in_eval_mode_and_leaves_its_modes(precision):
    network, problem = Network().to(precision), SCENARIO.sample(2).problem
    network.layers[1].eval()
    for given in problem, single(problem):
        first, second = (risnet.estimate(**given._asdict(), estimator=network) for _ in range(2))
        assert distance(first.means, second.means) == 0 and first.H_UR.mean.dtype == given.Y.dtype
    assert [part.training for part in network.layers] == [True, False, True]


def test_a_cascade_alone_is_scored_judged_swept_and_configured_from(command, refusal):
    problem, truth = SCENARIO.sample(2)
    estimate, expected = Plain()(problem), risnet.baselines.CascadeLMMSE(least_squares=True)(problem)
    assert mean_db(estimate, truth) == {"cascade": pytest.approx(mean_db(expected, truth)["cascade"])}
    assert torch.equal(
        risnet.judge(problem, estimate).verdict,
        risnet.judge(problem, expected._replace(noise_var=None)).verdict,
    )
    for given in estimate, estimate.means:
        rates = (risnet.configure(x, noise_var=1e-10).sum_rate for x in (given, expected))
        assert distance(*rates) < 1e-6
    sweep = [
        "sweep",
        *OPTIONS,
        f"+methods.mine._target_={__name__}.Plain",
        "estimators=[mine]",
        "values=[100]",
        "draws=2",
    ]
    command(*sweep, "rate.power=1")
    assert rows() == {"cascade": pytest.approx(mean_db(estimate, truth)["cascade"], abs=1e-3)}
    assert "not (B, M, L, K) = (2, 4, 6, 2)" in refusal(*sweep, "+methods.mine.swapped=true")
    risnet.save_result("r.npz", estimate)
    assert "bit/s/Hz" in command("configure", "input=r.npz", "noise_var=1e-10")
    with pytest.raises(risnet.InputError, match=r"not \(B, M, L, K\)"):
        risnet.judge(problem, Plain(swapped=True)(problem))
    with pytest.raises(risnet.InputError, match=r"not \(M, L, K\)"):
        risnet.score(Plain(swapped=True)(problem).means, truth)


def test_a_cascade_that_is_not_finite_is_not_trusted():
    problem = SCENARIO.sample(2).problem
    cascade = least_squares(problem)
    cascade[1, 0, 0, 0] = torch.nan
    judged = risnet.judge(problem, alone(cascade))
    assert not judged.trusted[1] and judged.H_UR.mean[0].isfinite().all()


def test_bare_parameters_leave_a_problem_its_precision_and_are_saved_in_their_own(tmp_path):
    problem = SCENARIO.sample(1).problem
    assert distance(Scaled()(problem).means["cascade"], least_squares(problem)) == 0
    risnet.save_checkpoint(tmp_path / "w.pt", Scaled().double())
    assert risnet.load_checkpoint(tmp_path / "w.pt").step.dtype == torch.float64
    with pytest.raises(risnet.InputError, match=r"gain=0\.5 would be lost"):
        risnet.save_checkpoint(tmp_path / "w.pt", Scaled(0.5))


def test_overlapping_calls_keep_a_module_in_eval_mode_until_the_last_ends():
    network = Network()
    first, second = evaluating(network), evaluating(network)
    with torch.no_grad():
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert not network.layers[2].training
        second.__exit__(None, None, None)
    assert network.layers[2].training


def test_a_compiled_estimator_is_judged_as_itself():
    problem = rician(2).problem
    result = risnet.estimate(**problem._asdict(), estimator=torch.compile(risnet.Joint(3), backend="eager"))
    assert result.reason == risnet.estimate(**problem._asdict(), estimator=risnet.Joint(3)).reason
    assert as_estimator(torch.compile(risnet.Joint(3))).kind == "joint"


class Loop(lightning.LightningModule):
    def __init__(self, estimator):
        super().__init__()
        self.estimator = estimator

    def training_step(self, sample):
        return risnet.score(self.estimator(sample.problem).means, sample.truth)["cascade"].log().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "build",
    [lambda: risnet.load_checkpoint("general").requires_grad_(), lambda: risnet.Joint(4, 0, schedule=3),
     lambda: Network().double(), risnet.baselines.ConvDenoiser],
)  # fmt: skip
def test_a_loop_of_ones_own_trains_and_saves(build, tmp_path):
    estimator, problem = build(), SCENARIO.sample(2).problem
    before = risnet.estimate(**problem._asdict(), estimator=estimator)
    trainer = lightning.Trainer(max_steps=2, accelerator="cpu", barebones=True)
    trainer.fit(Loop(estimator.train()), DataLoader(SCENARIO.dataset(4, stream="train"), batch_size=2))
    risnet.save_checkpoint(tmp_path / "w.pt", estimator)
    after = risnet.estimate(**problem._asdict(), estimator=estimator)
    assert distance(after.means, before.means) > 1e-5
    assert (
        distance(risnet.estimate(**problem._asdict(), checkpoint=tmp_path / "w.pt").means, after.means) == 0
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [(None, "only a subclass"), ({"shape": np.ones(2)}, "plain values"), ({"width": 3}, "does not fit")],
)
def test_a_module_that_would_not_load_is_not_saved(settings, message, tmp_path):
    module = Plain() if settings is None else Network()
    module.settings = settings
    with pytest.raises(risnet.InputError, match=message):
        risnet.save_checkpoint(tmp_path / "w.pt", module)
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_a_module_that_holds_joint_compiles(tmp_path):
    class Holder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.joint = risnet.Joint(3, 0, learnable=True)

        def forward(self, Y, X, phases):
            problem = risnet.Problem(Y, X, None, (2, 3), None, phases, ris_spacing=0.4)
            return torch.view_as_real(self.joint(problem).H_UR.mean).square().mean().log()

    holder, (Y, X, *_, phases) = Holder(), single(SCENARIO.sample(2).problem)
    loss = torch.compile(holder)(Y, X, phases)
    loss.backward()
    assert distance(loss, holder(Y, X, phases)) < 1e-5 and holder.joint.offsets.grad.any()
    risnet.save_checkpoint(tmp_path / "w.pt", torch.compile(holder.joint))


def test_a_checkpoint_may_go_with_the_name_of_its_estimator(command, refusal):
    risnet.save_problem("p.npz", sample := single(SCENARIO.sample(1)))
    line = ["estimate", "input=p.npz", "checkpoint=general"]
    command(*line, "estimator=joint", "estimator.chunk=1", "estimator.closing=4")
    expected = risnet.estimate(**sample.problem._asdict(), estimator="joint", checkpoint="general")
    assert distance(np.load("p_result.npz")["H_UR"], expected.H_UR.mean) < 1e-5
    assert "estimator.tol=0.08, not 0.5" in refusal(*line, "estimator=joint", "estimator.tol=0.5")
    risnet.save_checkpoint("short.pt", risnet.Joint(5))
    assert "layers=5, not 30" in refusal(
        *line[:2], "checkpoint=short.pt", "estimator=joint", "estimator.layers=30"
    )
    assert "estimator=unfolded" in refusal(*line[:2], "checkpoint=rician", "estimator=algorithm1")
    assert "holds a joint estimator, not structured" in refusal(*line, "estimator=structured")
    with pytest.raises(risnet.InputError, match="not structured"):
        risnet.estimate(**sample.problem._asdict(), estimator="structured", checkpoint="general")
