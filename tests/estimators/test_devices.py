"""What can be checked of the GPU path without a GPU, and parity where there is one."""

import shutil

import pytest
import torch
from small import compiles, distance, prior, rician, single

from risnet import Joint, MessagePassing, Structured
from risnet.core.devices import resolve_device
from risnet.core.trees import leaves, move
from risnet.estimators.joint.conclusion import conclude
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.layer import layer
from risnet.estimators.joint.reduction import reduce
from risnet.estimators.joint.state import start
from risnet.estimators.message_passing import execution, series
from risnet.estimators.message_passing.loop import advance

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
PROBLEMS = {
    "dft": lambda: prior().problem,
    "overcomplete": lambda: prior(ris_grid=(3, 4)).problem,
    "physical": lambda: rician().problem,
    "kronecker, EM noise": lambda: rician(ris_shape=(7, 6), T=4).problem._replace(noise_var=None),
    "fft": lambda: rician(M=128).problem,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_message_passing_never_reads_a_value_or_leaves_the_device(name):
    """Meta tensors have no values, and refuse to mix with CPU tensors."""
    estimator = MessagePassing(3, learnable=True, learn_priors=True, restarts=2).to("meta")
    result = estimator(move(PROBLEMS[name](), "meta"), history=True)
    assert all(x.is_meta for channel in result.channels.values() for x in channel)


@pytest.mark.parametrize("phases", ["constant", "random"])
def test_structured_layers_never_read_a_value_or_leave_the_device(phases):
    result = Structured(1, tol=0, learnable=True).to("meta")(move(rician(phases=phases).problem, "meta"))
    assert result.H_UR.mean.is_meta and result.predicted_nmse["H_UR"].is_meta


@pytest.mark.parametrize("name", ["overcomplete", "kronecker, EM noise", "fft"])
@compiles
def test_a_layer_is_one_graph(name):
    estimator = MessagePassing(2, learnable=True, learn_priors=True)
    scaled, model = estimator.prepare(PROBLEMS[name]())
    arguments = model, estimator.start(scaled, model), torch.tensor(1e-4), estimator.offsets(scaled)[:, 0]
    graphs = []
    torch._dynamo.reset()
    traced = torch.compile(advance, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert distance(traced(*arguments).state.output.g, advance(*arguments).state.output.g) < 1e-12
    assert len(graphs) == 1


@pytest.mark.parametrize(("damping", "draws"), [("adaptive", 6), (0.6, 6), ("adaptive", 1)])
def test_committing_by_rows_is_exactly_committing_by_masks(damping, draws):
    estimator = MessagePassing(damping=damping, learn_priors=True)
    scaled, model = estimator.prepare(rician(draws, M=30, K=10, T=16, ris_shape=(4, 4)).problem)
    by_rows, by_masks = estimator.start(scaled, model), estimator.start(scaled, model)
    step, tol, held = execution.executor(False, True, False), torch.tensor(3e-3), 0
    for _ in range(150):
        before = by_masks.state.output.g
        by_rows, by_masks = step(model, by_rows, tol, None), advance(model, by_masks, tol, None)
        held += int((before == by_masks.state.output.g).flatten(1).all(1).sum())
        assert all(torch.equal(a, b) for a, b in zip(leaves(by_rows), leaves(by_masks), strict=True))
    assert 0 < held < 150 * draws


def test_the_series_of_compiled_code_are_exact_to_rounding(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    x = torch.linspace(0, 1, 1001)
    assert (series.log1p(x) - torch.log1p(x.double())).abs().max() < 2e-7
    assert (series.exp_minus(40 * x) - torch.exp(-40 * x.double())).abs().max() < 3e-6
    assert (series.exp_minus(20 * x) * torch.exp(20 * x.double()) - 1).abs().max() < 2e-5


@pytest.mark.skipif(shutil.which("g++") is None, reason="no C++ compiler")
@pytest.mark.slow
@compiles
def test_the_compiled_estimator_agrees_with_the_eager_one():
    problem = single(prior(7).problem)
    with torch.no_grad():
        fast, plain = (MessagePassing(200, tol=1e-3, compile=flag)(problem) for flag in (True, False))
    assert execution.compiler_works(on_cpu=True) and len(set(plain.iterations.tolist())) > 2
    assert torch.equal(fast.iterations, plain.iterations) and distance(fast.means, plain.means) < 1e-4


@compiles
def test_without_a_compiler_it_runs_eagerly_and_says_so(monkeypatch):
    def no_compiler(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda function, **_: real(function, backend=no_compiler))
    monkeypatch.setattr(execution, "compiled", execution.Compiled)
    problem = rician().problem
    with pytest.warns(UserWarning, match="eager mode.*No working C\\+\\+ compiler"):
        result = MessagePassing(5, compile=True)(problem)
    assert torch.equal(result.H_UR.mean, MessagePassing(5)(problem).H_UR.mean)


@pytest.mark.parametrize(("count", "expected"), [(0, "cpu"), (1, "cuda")])
def test_auto_takes_cuda_when_there_is_one(monkeypatch, count, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    assert resolve_device("auto").type == expected


@cuda
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("compile", [False, True])
def test_message_passing_on_cuda_agrees_with_the_cpu(name, compile):
    problem = PROBLEMS[name]()
    result = MessagePassing(30, compile=compile)(move(problem, "cuda"))
    assert (
        result.converged.is_cuda
        and distance(move(result.means, "cpu"), MessagePassing(30)(problem).means) < 1e-7
    )


@cuda
def test_structured_on_cuda_agrees_with_the_cpu():
    problem = rician(phases="random").problem
    assert (
        distance(move(Structured(4)(move(problem, "cuda")).means, "cpu"), Structured(4)(problem).means) < 1e-4
    )


@pytest.mark.parametrize("ris_shape", [(2, 3), (9, 9)])
def test_joint_layers_never_read_a_value_or_leave_the_device(ris_shape):
    """The reduction before them reads one number, the largest rank."""
    problem = rician(T=30, ris_shape=ris_shape, phases="random", give_H_bar=False, bs_shape=(4, 3)).problem
    data, units = reduce(problem)
    estimator, (model, state) = (
        Joint(2, learnable=True).to("meta"),
        start(move(data, "meta"), Grid(*ris_shape)),
    )
    for index in range(2):
        state = layer(model, state, tuning := estimator.tunings(state.noise_var)[index], index)
    result = conclude(move(problem, "meta"), model, state, move(units, "meta"), tuning)
    assert all(x.is_meta for x in leaves(result))


def test_a_schedules_weights_follow_the_problem_to_its_device():
    data, _ = reduce(rician(T=30, ris_shape=(9, 9), phases="random", give_H_bar=False).problem)
    estimator, (model, state) = Joint(schedule=1), start(move(data, "meta"), Grid(9, 9))
    tuning = estimator.tunings(state.noise_var, estimator.schedule)[0]
    assert tuning.correction is not None and layer(model, state, tuning, 0).prior.spectrum.is_meta


@cuda
@pytest.mark.parametrize("ris_shape", [(2, 3), (9, 9)])
def test_joint_on_cuda_agrees_with_the_cpu(ris_shape):
    problem = rician(T=120, ris_shape=ris_shape, phases="random", give_H_bar=False, direct_db=0).problem
    assert distance(move(Joint(6)(move(problem, "cuda")).means, "cpu"), Joint(6)(problem).means) < 1e-4
