"""Problems on which the engine's parts are weighed. Each gives its measures in dB, where lower is better."""

import runpy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from small import single

import risnet
from risnet import MixedScenario, RicianScenario, TracedScenario
from risnet.baselines import Parafac, ThreePhase
from risnet.core.problem import Design
from risnet.core.trees import concatenate
from risnet.experiments.soak import random_sample


@dataclass(frozen=True, kw_only=True)
class Rayleigh(risnet.PhysicalScenario):
    def channels(self, seed):
        rng = seed.generator("link")
        return None, self.rayleigh(rng, self.M, self.L), self.rayleigh(rng, self.L, self.K)


class OnePilot:
    """A pilot of 1 on every subcarrier, under random patterns."""

    def design(self, M, L, K, T):
        return Design(np.ones((K, T)), np.exp(2j * np.pi * np.random.default_rng(0).random((L, T))))


def measures(result, truth):
    errors = {
        name: 10 * x.log10() for name, x in risnet.score(result.means, truth, result.subcarriers).items()
    }
    gaps = errors["cascade"] - 10 * result.predicted_nmse["cascade"].log10()
    return errors | {"prediction": gaps.abs(), "optimism": gaps}


def estimated(scenario, draws, protocol=None, told=None, **options):
    """`told` replaces fields of the problem."""

    def run(seed):
        design = protocol and protocol.design(scenario.M, scenario.L, scenario.K, scenario.T)
        problem, truth = single(scenario.sample(draws, seed, design=design))
        return measures(risnet.Joint(**options)(problem._replace(noise_var=None, **told or {})), truth)

    return run


def beside_the_checkout(name):
    if not (path := Path(__file__).parents[3] / "shared" / name).exists():
        pytest.skip(f"{name} is absent")
    return path


def of_peer(name, checkpoint=None):
    """Draws by a peer's own code. Peers average before decibels."""

    def run(seed):
        problem, truth = single(risnet.load_problem(beside_the_checkout(f"peers/{name}.npz")))
        module = risnet.load_checkpoint(checkpoint, mend=False) if checkpoint else risnet.Joint(mend=False)
        errors = risnet.score(module(problem._replace(noise_var=None)).means, truth)["cascade"]
        return {"cascade": 10 * errors.mean().log10()}

    return run


def of_other_sites(with_H_bar=False, **changes):
    """Twelve other links, ray-traced and from 3GPP's model, with two draws each."""

    def run(seed):
        found, module = [], risnet.Joint(mend=False)
        for x in runpy.run_path(beside_the_checkout("sites/sites.py"))["suite"]("8x8", **changes).values():
            H_bar = x["true_H_bar"] if with_H_bar else None
            problem = risnet.make_problem(
                x["Y"].astype("c8"), x["X"], H_bar, x["ris_shape"], phases=x["phases"]
            )
            found.append(measures(module(problem), x))
        return concatenate(found)

    return run


def of_other_bands(seed):
    """Eight other ray-traced links, on 64 subcarriers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder := beside_the_checkout("sites"))
        suite = [*runpy.run_path(folder / "radios.py")["suite"]("ofdm", seed=seed + 1).values()]
    named = ("ris_shape", "phases", "subcarriers")
    problems = (risnet.make_problem(x["Y"].astype("c8"), x["X"], **{k: x[k] for k in named}) for x in suite)
    return concatenate(
        [measures(risnet.Joint()(problem), x) for problem, x in zip(problems, suite, strict=True)]
    )


def of_uncalibrated_sites(seed, module=risnet.Joint):
    """The other links with a line of sight, with fixed errors at the elements and the antennas."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder := beside_the_checkout("sites"))
        suite = [*runpy.run_path(folder / "radios.py")["suite"]("uncalibrated", seed=seed).values()][::2]
    problems = (
        risnet.make_problem(x["Y"].astype("c8"), x["X"], None, (8, 8), phases=x["phases"]) for x in suite
    )
    return concatenate([measures(module()(y), x) for y, x in zip(problems, suite, strict=True)])


def soaked(*batches):
    """The percentage of draws that break, in batches of `risnet soak` with few slots."""

    def run(seed):
        results = (risnet.Joint()(random_sample(0, index).problem) for index in batches)
        sums = (
            x.H_UR.var.sum((1, 2)) + x.H_RB.var.sum((1, 2)) + x.predicted_nmse["cascade"] + 1 / ~x.diverged
            for x in results
        )
        return {"broken": 100.0 * ~torch.cat([*sums]).isfinite()}

    return run


def with_channels(sample, first=0, **channels):
    """The same pilots and noise, through other channels from draw `first` on."""
    problem, old = sample
    new = old | {name: torch.cat((old[name][:first], x[first:])) for name, x in channels.items()}
    before, after = (x["H_RB"] @ (problem.phases * (x["H_UR"] @ problem.X)) for x in (old, new))
    return risnet.Sample(problem._replace(Y=problem.Y - before + after), new)


def tracked(scenario, sites, scored, change=None):
    def run(seed):
        found = []
        for site in range(10 * seed, 10 * seed + sites):
            sample = scenario.sample(scored.stop, site)
            problem, truth = single(change(sample, scenario, site) if change else sample)
            result = risnet.Tracker(scenario.ris_shape).update(problem.Y, problem.X, problem.phases)
            found.append(measures(result, truth))
        return {name: torch.cat([x[name][scored] for x in found]) for name in found[0]}

    return run


def jumping(sample, scenario, site):
    turns = np.random.default_rng(site).random((len(sample.problem.Y), 1, scenario.K))
    return with_channels(sample, H_UR=sample.truth["H_UR"] * torch.from_numpy(np.exp(2j * np.pi * turns)))


def replacing(users):
    def change(sample, scenario, site):
        old, other = sample.truth["H_UR"], scenario.sample(len(sample.problem.Y), site + 1000).truth["H_UR"]
        return with_channels(sample, 12, H_UR=torch.cat((other[..., :users], old[..., users:]), 2))

    return change


def blocking(sample, scenario, site):
    left, values, right = torch.linalg.svd(sample.truth["H_RB"].mean(0))
    return with_channels(sample, 12, H_RB=sample.truth["H_RB"] - values[0] * left[:, :1] @ right[:1])


def calibrated(scenario, blocks, sites, later):
    """The cascade on later blocks, with the site; and the site's own error, apart from its factors."""

    def run(seed):
        found = []
        for number in range(10 * seed, 10 * seed + sites):
            Y, X, H_bar, shape, _, phases = single(scenario.sample(blocks, number).problem)
            site = risnet.calibrate(Y, X, phases, shape)
            problem, truth = single(replace(scenario, **later).sample(6, number, first=blocks))
            estimator = "structured" if problem.phases is None else "joint"
            result = risnet.estimate(
                problem.Y, problem.X, phases=problem.phases, site=site, estimator=estimator
            )
            means = {"H_RB": site.H_bar, "H_UR": (site.H_bar.conj() * H_bar[0]).sum(0)[:, None]}
            means["H_UR"] = means["H_UR"] / site.H_bar.abs().square().sum(0)[:, None]
            own = risnet.score(means, {"H_RB": H_bar[0], "H_UR": torch.ones_like(means["H_UR"])})["cascade"]
            found.append(measures(result, truth) | {"H_bar": 10 * own.log10()[None]})
        return concatenate(found)

    return run


SMALL = TracedScenario(ris_shape=(4, 4), T=64)
SPARSE = RicianScenario(
    M=32, K=4, T=64, ris_shape=(32, 1), slow_clusters=4, user_clusters=3, subpaths=1, kappa=1e6,
    phases="random", give_H_bar=False, inverse_noise_db=105,
)  # fmt: skip
WALK = RicianScenario(
    M=16, K=4, T=28, ris_shape=(6, 4), slow_clusters=2, subpaths=1, user_clusters=3, kappa=1000,
    phases="random", give_H_bar=False, sequence="motion", inverse_noise_db=97,
)  # fmt: skip
SITE = RicianScenario(M=24, K=6, T=16, ris_shape=(3, 3), phases="random", sequence="site")
BAND = TracedScenario(M=16, K=4, T=24, subcarriers=32, inverse_noise_db=10)
TESTBED = replace(BAND, M=1, K=1, T=32, bandwidth_hz=5e6)
DENSE = TracedScenario(M=16, K=2, T=96, ris_shape=(16, 16), ris_spacing=0.125, inverse_noise_db=5)
STILL = {"phases": "constant"}

CASES = {
    "usual": estimated(TracedScenario(), 10),
    "0 dB": estimated(TracedScenario(inverse_noise_db=0), 10),
    "-15 dB": estimated(TracedScenario(inverse_noise_db=-15), 10),
    "35 dB": estimated(TracedScenario(inverse_noise_db=35, M=16), 6),
    "strong direct path": estimated(TracedScenario(direct_db=30), 4, mend=False),
    "weak direct path": estimated(replace(SMALL, direct_db=-20), 10),
    "4x4": estimated(SMALL, 10),
    "4x4, T = 16, H_bar": estimated(replace(SMALL, T=16, inverse_noise_db=30, give_H_bar=True), 10),
    "4x4, constant phases": estimated(
        replace(SMALL, T=32, inverse_noise_db=30, give_H_bar=True, **STILL), 10
    ),
    "lossy elements": estimated(replace(SMALL, T=256, amplitude_dip=0.8), 10, mend=False),
    "4x4, T = 12, H_bar": estimated(replace(SMALL, T=12, K=4, inverse_noise_db=30, give_H_bar=True), 10),
    "one pass of the DFT": estimated(
        Rayleigh(M=8, K=1, T=32, ris_shape=(32, 1), phases="dft", inverse_noise_db=-10), 10, mend=False
    ),
    "noise alone": estimated(replace(SMALL, M=8, K=2, T=24, inverse_noise_db=-30), 6, mend=False),
    "noise alone, T = 10": estimated(replace(SMALL, M=8, K=2, T=10, inverse_noise_db=-30), 6),
    "gain errors": estimated(TracedScenario(gain_error_deg=30), 4),
    "dead elements": estimated(TracedScenario(dead_share=0.2), 6, mend=False),
    "offsets": estimated(replace(SMALL, K=4, T=96, offset_turns=1), 4),
    "interference": estimated(replace(SMALL, K=4, T=96, interference_db=3), 4),
    "bursts": estimated(replace(SMALL, burst_share=0.1), 4),
    "bursts, one antenna": estimated(replace(SMALL, M=1, K=2, T=200, burst_share=0.03), 4),
    "one pass of the DFT, one antenna": estimated(
        Rayleigh(M=1, K=1, T=32, ris_shape=(32, 1), phases="dft", inverse_noise_db=-10), 10, mend=False
    ),
    "offsets, mixed": estimated(MixedScenario(offset_turns=1, M=16, T=160), 4),
    "interference, 8x8": estimated(TracedScenario(interference_db=3), 3),
    "other sites, gain errors": of_uncalibrated_sites,
    "other sites, gain errors, general": lambda seed: of_uncalibrated_sites(
        seed, lambda: risnet.load_checkpoint("general")
    ),
    "one user": estimated(
        TracedScenario(M=16, K=1, T=128, ris_shape=(16, 16), ris_spacing=0.125, inverse_noise_db=0),
        10,
        told={"ris_spacing": (0.5, 0.5)},
    ),
    "sparse, 32x1": estimated(SPARSE, 12),
    "three paths": estimated(replace(SPARSE, ris_shape=(8, 8), T=56, slow_clusters=3), 12, mend=False),
    "three-phase protocol": estimated(
        Rayleigh(M=20, K=4, T=24, ris_shape=(16, 1), inverse_noise_db=20), 10, ThreePhase()
    ),
    "DFT patterns": estimated(
        Rayleigh(M=16, K=8, T=128, ris_shape=(4, 4), inverse_noise_db=-4), 8, Parafac()
    ),
    "other sites, 4x4, T = 16, H_bar": of_other_sites(True, ris=(4, 4), T=16, snr_db=30),
    "other sites, 25 dB": of_other_sites(snr_db=25),
    "peer Chen": of_peer("chen_32"),
    "peer Wang": of_peer("wang_T42"),
    "peer Chen, general_schedule": of_peer("chen_128", "general_schedule"),
    "tiny random problems": soaked(16, 44, 55, 68, 72, 93),
    "tiny random problems, few slots": lambda seed: measures(
        risnet.Joint()((x := random_sample(0, 43)).problem), x.truth
    ),
    "near field, 96x1": estimated(
        TracedScenario(M=8, K=2, T=80, ris_shape=(96, 1), user_distance_m=1.5, site="munich_los"),
        4,
        mend=False,
    ),
    "near field, 24x24": estimated(
        TracedScenario(M=8, K=4, T=256, ris_shape=(24, 24), user_distance_m=1.0, site="room_los"),
        2,
        mend=False,
    ),
    "16x16, T = 256": estimated(
        TracedScenario(ris_shape=(16, 16), T=256, inverse_noise_db=12), 6, mend=False
    ),
    "16x16, rich": estimated(
        RicianScenario(
            M=32, K=8, T=256, ris_shape=(16, 16), inverse_noise_db=76, phases="random", give_H_bar=False
        ),
        3,
        mend=False,
    ),
    "peer Haghshenas": of_peer("haghshenas_T128"),
    "dense": estimated(DENSE, 10, mend=False),
    "dense, gain errors": estimated(
        replace(DENSE, T=512, gain_error_deg=20, inverse_noise_db=15), 3, mend=False
    ),
    "peer Demir": of_peer("demir_designed"),
    "peer Demir, random phases": of_peer("demir_random"),
    "band": estimated(BAND, 10),
    "band, T = 16": estimated(replace(BAND, K=8, T=16, subcarriers=64), 4),
    "band, Rayleigh": estimated(
        Rayleigh(
            M=2,
            K=2,
            T=8,
            ris_shape=(4, 2),
            subcarriers=32,
            phases="random",
            delay_spread_ns=20,
            inverse_noise_db=5,
        ),
        6,
    ),
    "other sites, band": of_other_bands,
    "band, -10 dB": estimated(
        replace(BAND, M=4, K=2, T=128, subcarriers=16, inverse_noise_db=-10), 6, mend=False
    ),
    "band, direct path": estimated(replace(BAND, direct_db=-3), 6),
    "band, combs": estimated(replace(BAND, M=8, K=2, T=16, ris_shape=(4, 4), comb=2, bandwidth_hz=10e6), 10),
    "band, wide combs": estimated(
        MixedScenario(M=4, K=4, T=32, ris_shape=(4, 2), subcarriers=32, comb=4, inverse_noise_db=30), 8
    ),
    "band, one antenna": estimated(TESTBED, 6, protocol=OnePilot()),
    "band, one user": estimated(
        replace(TESTBED, T=256, subcarriers=16, ris_shape=(16, 16), inverse_noise_db=-10), 4
    ),
    "walking users": tracked(WALK, 4, slice(10, 16)),
    "users' phases jump": tracked(WALK, 4, slice(5, 16), jumping),
    "users' phases jump, first blocks": tracked(WALK, 6, slice(1, 6), jumping),
    "a new phase in each block": tracked(replace(WALK, phase_jumps=True), 2, slice(9, 13)),
    "all users new": tracked(WALK, 4, slice(13, 17), replacing(4)),
    "one new user": tracked(WALK, 3, slice(13, 18), replacing(1)),
    "blocked link": tracked(WALK, 10, slice(13, 17), blocking),
    "small site": calibrated(replace(SITE, inverse_noise_db=85), 12, 3, STILL),
    "large site, few slots": calibrated(replace(SITE, M=16, K=4, T=20, ris_shape=(8, 5)), 10, 1, {}),
    "the paper's site": calibrated(RicianScenario(phases="random", sequence="site"), 16, 4, STILL),
    "large site, rich": calibrated(replace(SITE, M=16, K=2, T=40, ris_shape=(8, 5)), 8, 1, {}),
    "large site, traced": calibrated(
        TracedScenario(M=16, K=4, T=64, sequence="site", give_H_bar=True, site="cars_los"), 8, 1, {}
    ),
}
