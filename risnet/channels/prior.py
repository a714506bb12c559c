"""The prior model of the paper's Section VI-A: channels drawn from Algorithm 1's own priors."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from risnet.channels.scenario import Scenario
from risnet.channels.seeds import Seed, stack
from risnet.core.arrays import Array, basis
from risnet.core.errors import InputError, check_number, check_pair
from risnet.core.problem import AngularProblem, Design, Sample
from risnet.core.sampling import complex_normal
from risnet.theory.replica import replica_bound


def bernoulli_gaussian(rng: np.random.Generator, rate: float, power: float, *shape: int) -> np.ndarray:
    """Entries that are CN(0, power) with probability `rate`, and zero otherwise."""
    return complex_normal(rng, *shape) * math.sqrt(power) * (rng.random(shape) < rate)


@dataclass(frozen=True, kw_only=True)
class PriorScenario(Scenario):
    """The paper's prior model: Bernoulli-Gaussian S and G, and Gaussian H_0. The defaults are Fig. 5.

    Attributes:
        M_grid: M'. None is 1.25 M.
        ris_grid: (L1', L2'). None is the DFT's grid.
        lambda_S, lambda_G: the share of non-zero entries in S and in G.
        tau_S, tau_G, tau_H0: the variance of those entries, and of the entries of H_0.
    """

    M: int = 51
    K: int = 40
    T: int = 60
    ris_shape: tuple[int, int] = (4, 5)
    inverse_noise_db: float = -20.0
    M_grid: int | None = None
    ris_grid: tuple[int, int] | None = None
    lambda_S: float = 0.05
    lambda_G: float = 0.1
    tau_S: float = 1.0
    tau_G: float = 1.0
    tau_H0: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.M_grid is not None:
            self._counts("M_grid", least=self.M)
        if self.ris_grid is not None:
            object.__setattr__(self, "ris_grid", check_pair("scenario.ris_grid", self.ris_grid))
            if self.ris_grid[0] < self.ris_shape[0] or self.ris_grid[1] < self.ris_shape[1]:
                raise InputError(
                    f"scenario.ris_grid {self.ris_grid} is coarser than the RIS {self.ris_shape}"
                )
        for name in ("lambda_S", "lambda_G"):
            check_number(f"scenario.{name}", getattr(self, name), 0, 1, "(]")
        for name in ("tau_S", "tau_G", "tau_H0"):
            check_number(f"scenario.{name}", getattr(self, name), ends="()")

    @property
    def grids(self) -> tuple[int, int]:
        """M' and L'."""
        return self.M_grid or math.floor(1.25 * self.M + 0.5), math.prod(self.ris_grid or self.ris_shape)

    def bound(self) -> dict[str, float]:
        """The replica errors of S and G; NaN if their iteration does not converge."""
        names = ("K", "M", "T", "L", "lambda_S", "lambda_G", "tau_S", "tau_G", "tau_H0", "noise_var")
        M_grid, L_grid = self.grids
        bound = replica_bound(M_grid=M_grid, L_grid=L_grid, **{name: getattr(self, name) for name in names})
        errors = {"S": bound.mse_S, "G": bound.mse_G}
        return {name: float(error) if bound.converged else math.nan for name, error in errors.items()}

    def entries(self, draws: int) -> int:
        M_grid, L_grid = self.grids
        return draws * (M_grid + self.K) * 2 * (self.T + L_grid) + self.M * M_grid + L_grid**2

    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        if design is not None:
            raise InputError("the prior model has no RIS patterns: use a physical scenario, such as rician")
        M_grid, L_grid = self.grids
        A_R = Array(self.ris_shape).basis(self.ris_grid or self.ris_shape)
        A_B, R = stack([basis(self.M, M_grid)]), stack([A_R.conj().T @ A_R])
        links, users = ([seed.generator(part) for seed in seeds] for part in ("link", "users"))
        H_0 = stack([complex_normal(rng, self.M, L_grid) for rng in links]) * math.sqrt(self.tau_H0)
        S = stack([bernoulli_gaussian(rng, self.lambda_S, self.tau_S, M_grid, L_grid) for rng in links])
        G = stack([bernoulli_gaussian(rng, self.lambda_G, self.tau_G, L_grid, self.K) for rng in users])
        X = stack([self._pilots(seed) for seed in seeds])
        Y = (H_0 + A_B @ S @ R) @ G @ X + self._noise(seeds)
        scalars = (self.noise_var, self.lambda_S, self.lambda_G, self.tau_S, self.tau_G)
        known = (torch.tensor([value], dtype=torch.float64) for value in scalars)
        return Sample(AngularProblem(Y, X, H_0, A_B, R, *known), {"S": S, "G": G})
