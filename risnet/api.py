"""Estimating channels, and configuring for them, from tensors or NumPy arrays in one call each."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

import risnet.baselines as baselines
from risnet.checks.concerns import concerns
from risnet.checks.surface import swapped_sides
from risnet.checks.trust import judged
from risnet.control.rate import check_snr
from risnet.control.search import Configuration, configuration
from risnet.core.cascade import with_factors
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError, ResultWarning, check_count, check_number
from risnet.core.estimate import Estimate
from risnet.core.problem import AnyProblem, band_of
from risnet.core.trees import map_tensors, move
from risnet.estimators.adapter import as_estimator, evaluating
from risnet.estimators.base import Estimator, narrowband
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.message_passing.scaling import suits_algorithm1
from risnet.estimators.structured.module import Structured
from risnet.io.assemble import from_arguments
from risnet.io.checkpoints import check_kind, load_checkpoint
from risnet.io.downlink import arrays_of, check_weights, downlink
from risnet.sites.calibration import calibrated, doubts, needing_phases
from risnet.sites.files import as_site, with_site
from risnet.sites.site import Site

# The names of conf/estimator. A test holds the two equal.
ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "algorithm1": MessagePassing,
    "cnn": baselines.ConvDenoiser,
    "concatenated_lr": baselines.ConcatenatedLR,
    "exact": baselines.ExactPosterior,
    "joint": Joint,
    "learnable": partial(MessagePassing, layers=20, tol=0, damping=0.25, learnable=True),
    "least_squares": partial(baselines.CascadeLMMSE, least_squares=True),
    "lmmse": baselines.CascadeLMMSE,
    "on_off": baselines.OnOff,
    "oracle": baselines.Oracle,
    "parafac": baselines.Parafac,
    "polar_omp": baselines.PolarOMP,
    "somp": baselines.SimultaneousOMP,
    "structured": Structured,
    "structured_oracle": partial(Structured, oracle=True),
    "three_phase": baselines.ThreePhase,
    "unfolded": load_checkpoint,
    "wideband_ls": baselines.WidebandLeastSquares,
    "wideband_omp": baselines.WidebandOMP,
}


def make_problem(
    Y: Any, X: Any = None, H_bar: Any = None, ris_shape: Any = None, **arrays: Any
) -> AnyProblem:
    """Check tensors or NumPy arrays, and build the batched problem that every estimator takes.

    Args:
        Y: received pilots, (M, T) or (B, M, T).
        X: transmitted pilots, (K, T) or (B, K, T). None is one user who sends 1 in every slot.
        H_bar: the known part of H_RB, (M, L) or (B, M, L). It may be None if `phases` vary.
        ris_shape: (L1, L2), or L for a line.
        **arrays: the keyword arguments below. For the paper's angular form, give `H_0`, `A_B` and `R` in
            place of `H_bar` and `ris_shape`, and optionally `lambda_S`, `lambda_G`, `tau_S` and `tau_G`.

    Keyword Args:
        phases: complex reflection coefficients, (L, T) or (B, L, T). The default is all ones.
        noise_var: linear, per complex entry of Y. Estimators measure it if it is not given.
        H_direct: (M, K) a known direct path, which is subtracted from Y.
        bs_shape: (M1, M2) of a planar base station. The default is a line.
        bs_spacing, ris_spacing: in wavelengths; one value, or (horizontal, vertical). The default is 0.5.
        subcarriers, carrier: the F offsets from the carrier, and optionally its frequency. Y is then
            (F, M, T) or (B, F, M, T), and the other arrays may have that axis too. Beside a Y with draws,
            three axes are (B, rows, columns).
        axes: any other layout, by letters, as in `{"Y": "MTQ", "phases": "QL"}`: B draws, F subcarriers,
            M antennas, K users, L elements, T slots, Q patterns, and 2 for real and imaginary parts.
        states: a list of coefficients, or a number of even phase steps. `phases` then holds the numbers
            of the elements' states.

    Returns:
        A `Problem` or an `AngularProblem`, in the precision and on the device of Y.

    Raises:
        InputError: if the arrays do not fit together.
    """
    return from_arguments({"Y": Y, "X": X, "H_bar": H_bar, "ris_shape": ris_shape, **arrays}).sample.problem


def default_estimator(problem: AnyProblem) -> str:
    """Algorithm 1 wherever it runs."""
    return "algorithm1" if band_of(problem) is None and suits_algorithm1(problem) else "joint"


def _chosen(
    problem: AnyProblem, estimator: str | nn.Module | None, checkpoint: str | Path | None
) -> Estimator:
    if isinstance(estimator, nn.Module):
        if checkpoint is not None:
            raise InputError("give a module as the estimator or a checkpoint, not both")
        return as_estimator(estimator)
    name = estimator or (default_estimator(problem) if checkpoint is None else "unfolded")
    if not isinstance(name, str) or name not in ESTIMATORS:
        raise InputError(f"unknown estimator {name!r}: choose from {', '.join(ESTIMATORS)}")
    if checkpoint is None:
        return ESTIMATORS[name]().to(problem.Y.device)
    trained = load_checkpoint(checkpoint)
    if name != "unfolded":
        check_kind(trained.kind, name)
    return trained.to(problem.Y.device)


def estimate(
    Y: Any,
    X: Any = None,
    H_bar: Any = None,
    ris_shape: Any = None,
    *,
    estimator: str | nn.Module | None = None,
    checkpoint: str | Path | None = None,
    device: str | torch.device | None = None,
    site: Site | str | Path | None = None,
    **arrays: Any,
) -> Estimate:
    """Estimate the channels behind Y = H_RB (phases ⊙ (H_UR X)) + N, and judge each draw.

    It runs in eval mode, without gradients. A `ResultWarning` tells of any draw that is not trusted.

    Args:
        Y: received pilots, (M, T) or (B, M, T).
        X: transmitted pilots, (K, T) or (B, K, T). None is one user who sends 1 in every slot.
        H_bar: the known part of H_RB, (M, L) or (B, M, L). It may be None if `phases` vary.
        ris_shape: (L1, L2), or L for a line.
        estimator: a name, such as "joint", "structured" or "unfolded", or a module. None is
            "algorithm1", or "joint" without H_bar, with phases or with subcarriers.
        checkpoint: trained weights to use: a file, or the name of shipped ones.
        device: where to compute and return; None is the device of Y. A module that is given is not moved.
        site: what `calibrate` returned, or its file. It supplies H_bar and the geometry.
        **arrays: `phases`, `noise_var`, `subcarriers`, `axes` and the other keywords of `make_problem`.

    Returns:
        An `Estimate`, with an axis of draws if any array has one.
    """
    arrays = {
        name: x
        for name, x in dict(Y=Y, X=X, H_bar=H_bar, ris_shape=ris_shape, **arrays).items()
        if x is not None
    }
    if site is not None and H_bar is not None:
        raise InputError("give H_bar or a site, not both")
    assembled = from_arguments(arrays if site is None else with_site(arrays, as_site(site)))
    problem = move(assembled.sample.problem, None if device is None else resolve_device(device))
    chosen = _chosen(problem, estimator, checkpoint)
    if chosen.oracle:
        raise InputError("an oracle needs the true H_RB: call the module on a problem that has it as H_bar")
    with evaluating(chosen):
        result = judged(problem, chosen(problem), chosen)
    for concern in (*concerns(problem, result).values(), *swapped_sides(problem, result)):
        warnings.warn(concern, ResultWarning, stacklevel=2)
    result = assembled.whole(result)
    return result if assembled.batched else map_tensors(lambda x: x[0], result)


def calibrate(
    Y: Any,
    X: Any = None,
    phases: Any = None,
    ris_shape: Any = None,
    *,
    device: str | torch.device | None = None,
    mend: bool = True,
    **arrays: Any,
) -> Site:
    """Learn H_bar, the slow part of H_RB, from blocks of one site. The users may differ in each block.

    Args:
        Y: received pilots, (blocks, M, T).
        X: transmitted pilots, (K, T) or (blocks, K, T).
        phases: reflection coefficients that vary over the slots, (L, T) or (blocks, L, T).
        ris_shape: (L1, L2), or L for a line.
        device: where to compute and return; None is the device of Y.
        mend: find and compensate hardware faults, as `Joint` does.
        **arrays: `noise_var`, `H_direct`, the geometry, `axes` and `states`, as in `make_problem`.

    Returns:
        A `Site`, for the `site` argument of `estimate` and `Tracker`.
    """
    if "H_bar" in arrays:
        raise InputError("calibration takes no H_bar: it learns one")
    with needing_phases():
        problem = from_arguments(dict(Y=Y, X=X, phases=phases, ris_shape=ris_shape, **arrays)).sample.problem
    site = calibrated(
        narrowband(move(problem, None if device is None else resolve_device(device)), "calibration"), mend
    )
    for doubt in doubts(site):
        warnings.warn(doubt, ResultWarning, stacklevel=2)
    return site


def judge(problem: AnyProblem, estimate: Estimate, estimator: nn.Module | None = None) -> Estimate:
    """Decide which draws of a module's estimate to trust, as `estimate` does by itself.

    Args:
        problem: what the module was given.
        estimate: what it returned.
        estimator: that module, which may know problems on which its error bars do not hold.

    Returns:
        The `Estimate`, with `trusted` and `reason`.
    """
    return judged(
        problem, with_factors(estimate, problem), None if estimator is None else as_estimator(estimator)
    )


def check_link_options(power: Any, bits: Any, prefix: str = "") -> None:
    """Refuse a power or a count of bits that `configure` cannot use."""
    check_number(f"{prefix}power", power, ends="()")
    if bits is not None and check_count(f"{prefix}bits", bits) > 16:
        raise InputError(f"{prefix}bits must be at most 16, not {bits}: leave it out for free phases")


def configure(
    channels: Estimate | Mapping[str, Any],
    power: float = 1.0,
    *,
    noise_var: Any = None,
    H_direct: Any = None,
    weights: Any = None,
    bits: int | None = None,
    subcarriers: Any = None,
    axes: Mapping[str, str] | None = None,
) -> Configuration:
    """The surface's phases and the precoder for the highest downlink `sum_rate`, without gradients.

    Args:
        channels: an estimate, or `H_RB` (M, L) and `H_UR` (L, K) by name, with any other key of a result.
        power: the most that the precoder's squared entries sum to, in the units of the pilots squared.
        noise_var: at each user. None takes that of `channels`, which is the pilots' noise.
        H_direct: (M, K), in place of any in `channels`.
        weights: (K,) factors on the users' rates.
        bits: the phases are multiples of 2 pi / 2^bits. None leaves them free.
        subcarriers: says that arrays of three axes are (F, rows, columns). An estimate knows its own.
            A wideband draw gets one `theta` and a precoder for each subcarrier, whose mean power is `power`.
        axes: as in `make_problem`. The downlink's layout is `{"H_RB": "LM", "H_UR": "KL", "H_direct": "KM"}`.

    Returns:
        A named tuple of `theta` (B, L), `precoder` (B, M, K), `sum_rate` (B,) if the channels are exactly as
        given, and `guarded_rate` (B,) with their errors counted as interference. It is on the device of the
        channels, and has the axis B only if they have it.
    """
    check_link_options(power, bits)
    arrays = arrays_of(channels)
    if H_direct is not None:
        arrays.pop("H_direct_var", None)
    link, laid = downlink(
        arrays | arrays_of({"noise_var": noise_var, "H_direct": H_direct, "subcarriers": subcarriers}),
        bits=bits,
        axes=axes,
    )
    if H_direct is not None and link.response is not None and "H_direct" in arrays:
        warnings.warn(
            "the estimate's direct path holds the constant part of the elements' response, which H_direct "
            "replaces: leave H_direct out, or the rate may be far below the one reported",
            ResultWarning,
            stacklevel=2,
        )
    check_snr(link, power)
    found = configuration(link, power, check_weights(weights, link.H_UR.shape[-1]), bits)
    return found if laid.batched else map_tensors(lambda x: x[0], found)
