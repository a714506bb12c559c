"""What would go wrong on a GPU, injected or emulated on the CPU."""

import logging
import warnings

import pytest
import torch
from small import RICIAN_OPTIONS, compiles, distance, rician, single
from torch._dynamo import exc as dynamo
from torch._inductor import exc as inductor
from torch.utils._python_dispatch import TorchDispatchMode

import risnet
from risnet import Joint, MessagePassing, Structured
from risnet.config.compose import load_config
from risnet.core import devices
from risnet.core.trees import leaves
from risnet.estimators import noise, rank
from risnet.estimators.joint import reduction
from risnet.estimators.message_passing import execution
from risnet.experiments import plan
from risnet.experiments.benchmark import counts

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
CPU = torch.device("cpu")
FACTORISATIONS = {
    "structured": {"eigh": 5, "cholesky": 8, "lu": 3},
    "structured, with phases": {"eigh": 5, "cholesky": 8, "lu": 3},
    "rician_structured": {"eigh": 3, "cholesky": 8, "lu": 3},
    "joint": {"cholesky": 2, "lu": 2},
    "joint, on a small surface": {"cholesky": 5, "lu": 2},
    "general": {"cholesky": 2, "lu": 2},
    "parafac": {"lu": 2},
}


@pytest.mark.parametrize("name", counts.CASES)
def test_at_a_fixed_depth_the_host_is_read_at_most_once_in_ten_layers(name):
    found = counts.per_layer(name, CPU)
    assert found.reads <= 0.1 and found.operations > 30
    assert found.factorisations == FACTORISATIONS.get(name, {})


@pytest.mark.parametrize(
    "read",
    [bool, float, torch.Tensor.tolist, torch.Tensor.numpy, torch.nonzero, lambda x: x[x > 0],
     lambda x: torch.linalg.inv(x[None]), lambda x: x.new_tensor([1.0])],
)  # fmt: skip
def test_the_count_sees_each_kind_of_read(read):
    x = torch.ones(1)
    assert counts.tally_of(lambda: read(x))["reads"] >= 1 and counts.tally_of(lambda: x + 1)["reads"] == 0


def test_a_gpus_code_paths_give_the_cpus_results():
    problem = rician(4, T=30, phases="random").problem
    for estimator, given in (
        (MessagePassing(60), rician(4).problem),
        (Structured(), problem),
        (Joint(), problem),
    ):
        with torch.no_grad(), devices.as_if_on_a_gpu():
            emulated = estimator(given)
        assert distance(emulated.means, estimator(given).means) < 1e-9


@pytest.fixture
def compiler(monkeypatch):
    """Put `make(function, **options)` in place of torch.compile, with no graphs kept from other tests."""

    def install(make):
        monkeypatch.setattr(torch, "compile", make)
        execution.compiled.cache_clear()

    yield install
    execution.compiled.cache_clear()


class OldCard:
    name, major, minor = "Tesla K80", 3, 7


def test_an_older_pytorch_runs_eagerly_and_says_so(monkeypatch):
    monkeypatch.setattr(execution, "OLDEST_COMPILER", "99")
    problem = rician().problem
    with pytest.warns(UserWarning, match="compile needs PyTorch 99"):
        assert distance(MessagePassing(5, compile=True)(problem).means, MessagePassing(5)(problem).means) == 0


@compiles
@pytest.mark.parametrize("on_a_gpu", [False, True])
@pytest.mark.parametrize(
    ("error", "words"),
    [(lambda: inductor.TritonMissing(None), "triton"),
     (lambda: inductor.GPUTooOldForTriton(OldCard, None), "K80"),
     (lambda: dynamo.Unsupported("call_function"), "call_function"),
     (lambda: dynamo.FailOnRecompileLimitHit(), "Recompile")],
)  # fmt: skip
def test_each_failure_of_the_compiler_falls_back_with_one_warning(
    compiler, monkeypatch, error, words, on_a_gpu
):
    def failing(*_):
        raise error()

    compiler(lambda function, **_: failing)
    monkeypatch.setattr("risnet.estimators.message_passing.module.on_host", lambda _: not on_a_gpu)
    problem = rician().problem
    with pytest.warns(UserWarning, match=f"eager mode.*{words}") as caught:
        result = MessagePassing(5, compile=True)(problem)
    assert len(caught) == 1 and distance(result.means, MessagePassing(5)(problem).means) == 0


@pytest.mark.slow
@compiles
def test_compiled_training_gives_the_eager_gradient_and_leaves_the_process_as_it_was(compiler):
    """Both passes are traced as Inductor would have them. `risnet check compile=true` also generates code."""

    def settings():
        return (
            torch._dynamo.config.get_config_copy(), torch._functorch.config.get_config_copy(),
            list(warnings.filters), list(logging.getLogger("torch._inductor.ir").filters),
        )  # fmt: skip

    real, (problem, truth), gradients, before = torch.compile, rician(), [], settings()
    compiler(lambda function, options, **others: real(function, backend="aot_eager", **others))
    torch._dynamo.reset()
    for flag in True, False:
        estimator = MessagePassing(3, 0, 0.25, learnable=True, learn_gains=False, compile=flag)
        risnet.score(estimator(problem).means, truth)["H_UR"].log().mean().backward()
        gradients.append({name: weight.grad for name, weight in estimator.named_parameters()})
    assert execution.compiled(execution.advance, False).available and distance(*gradients) < 1e-5
    assert gradients[0]["offsets.per_layer"].abs().sum() > 0 and settings() == before


@compiles
def test_cuda_graphs_are_asked_for_and_no_result_lives_in_their_memory(compiler, monkeypatch):
    """As CUDA graphs do, the mock overwrites the outputs of a step once the next begins."""
    pool, asked = [], []

    def replaying(function, options, **_):
        def call(*arguments):
            run = risnet.core.trees.map_tensors(torch.clone, function(*arguments))
            pool.extend(leaves(run))
            return run

        asked.append(options["triton.cudagraphs"])
        return call

    compiler(replaying)
    monkeypatch.setattr(torch.compiler, "cudagraph_mark_step_begin", lambda: [x.zero_() for x in pool])
    problem, options = rician(3).problem, {"layers": 6, "tol": 0, "restarts": 2, "chunk": 2}
    with devices.as_if_on_a_gpu():
        result = MessagePassing(**options, compile="cuda_graphs")(problem, history=True)
    expected = MessagePassing(**options)(problem, history=True)
    assert asked == [True] and all(map(torch.equal, leaves(result), leaves(expected)))
    with pytest.raises(risnet.InputError, match="fixed depth"):
        MessagePassing(compile="cuda_graphs")
    assert risnet.load_checkpoint(compile="cuda_graphs").compiles == "cuda_graphs"


def noting_chunks(monkeypatch, most):
    """The draws that `Structured.solve` is handed. More than `most` run out of memory."""
    sizes, solve = [], Structured.solve

    def noting(self, problem, *others):
        sizes.append(len(problem.Y))
        if len(problem.Y) > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve(self, problem, *others)

    monkeypatch.setattr(Structured, "solve", noting)
    return sizes


def test_a_chunk_is_halved_until_it_fits(monkeypatch):
    problem = rician(9).problem
    expected, sizes = Structured(2)(problem), noting_chunks(monkeypatch, 3)
    assert distance(Structured(2)(problem).means, expected.means) < 1e-9 and sizes == [9, 4, 2, 2, 2, 2, 1]


def test_a_draw_that_does_not_fit_ends_in_one_message(monkeypatch, refusal):
    risnet.save_problem("p.npz", rician())
    noting_chunks(monkeypatch, 0)
    assert "out of memory" in refusal("estimate", "input=p.npz", "estimator=structured")


class Peak(TorchDispatchMode):
    """The most bytes that the results of operators hold at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for x in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(x) and (storage := x.untyped_storage()).nbytes() > 2**13:
                self.alive[torch.multiprocessing.reductions.StorageWeakRef(storage)] = storage.nbytes()
        self.alive = {key: size for key, size in self.alive.items() if not key.expired()}
        self.most = max(self.most, sum(self.alive.values()))
        return result


@pytest.mark.parametrize(
    ("estimator", "sizes"),
    [(Structured(1), {"ris_shape": (2, 2), "M": 8, "K": 8}),
     (Structured(1), {"ris_shape": (4, 4), "T": 40, "phases": "random"}),
     (Joint(1), {"ris_shape": (4, 4), "T": 90, "K": 12, "phases": "random"}),
     (MessagePassing(2), {"ris_shape": (2, 2)})],
)  # fmt: skip
def test_a_gpus_chunk_stays_within_its_free_memory(monkeypatch, estimator, sizes):
    problem, free = single(rician(1, **sizes).problem), 2**25
    problem = risnet.core.trees.map_tensors(lambda x: x.expand(20000, *x.shape[1:]), problem)
    monkeypatch.setattr(devices, "free_bytes", lambda _: free)
    with torch.no_grad(), devices.as_if_on_a_gpu(), Peak() as peak:
        next(estimator.by_chunks(problem))
    assert free / 16 < peak.most < 0.75 * free


def test_free_memory_includes_what_the_allocator_has_cached(monkeypatch):
    for name, value in {"mem_get_info": (100, 1000), "memory_reserved": 70, "memory_allocated": 20}.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert devices.free_bytes(torch.device("cuda")) == 150


@pytest.mark.parametrize(
    ("name", "phases"),
    [("algorithm1", "constant"), ("unfolded", "constant"), ("structured", "constant"),
     ("structured", "random"), ("joint", "random"), ("general", "random")],
)  # fmt: skip
def test_the_noise_is_measured_once(monkeypatch, name, phases):
    calls = []
    for module, function in (noise, noise._pilot_rows), (noise, rank.examine), (reduction, rank.examine):
        monkeypatch.setattr(module, function.__name__, lambda *x, f=function: calls.append(f) or f(*x))
    Y, X, H_bar, shape, _, patterns = rician(T=30, phases=phases).problem
    chosen = (
        {"checkpoint": name}
        if name == "general"
        else {"estimator": MessagePassing(5) if name == "algorithm1" else name}
    )
    tally = counts.tally_of(lambda: risnet.estimate(Y, X, H_bar, shape, phases=patterns, **chosen))
    assert len(calls) == 1 and tally["qr"] <= 1


def test_training_on_apple_silicon_takes_the_cpu(monkeypatch, command, refusal):
    monkeypatch.setattr(
        "lightning.pytorch.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True)
    )
    monkeypatch.setattr(
        "lightning.fabric.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True)
    )
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    line = ["train", *RICIAN_OPTIONS, "estimator.layers=1", "trainer.max_steps=1", "validation_draws=1"]
    assert "mps is not supported" in refusal(*line, "trainer.accelerator=mps")
    assert "1 steps" in command(*line)


def test_a_sweep_gives_a_gpu_large_blocks(monkeypatch):
    def block(*options):
        config = load_config("sweep", options)
        return plan.block_for(config, plan.points(config))

    assert block("device=cpu") == 16
    monkeypatch.setattr(plan, "resolve_device", lambda _: torch.device("cuda"))
    assert block() == 1024 and 16 < block("scenario.ris_shape=[32,32]") < 1024
