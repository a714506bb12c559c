"""The ray-traced sites that come with risnet, as one scenario."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from risnet.channels.near_field import NearFieldScenario
from risnet.channels.ray_traced import RayTracedScenario
from risnet.channels.seeds import Seed
from risnet.core.errors import check_choice
from risnet.io.path_table import ray_traced_scenario

FOLDER = Path(__file__).parents[1] / "data"
SITES = tuple(sorted(file.stem for file in FOLDER.glob("*.csv")))
CARRIERS_HZ = {site: 28e9 if site.startswith(("cars", "room", "munich_los")) else 3.5e9 for site in SITES}
_SHARED = (
    "M", "K", "ris_shape", "sequence", "block_s", "subcarriers", "bandwidth_hz", "carrier_hz", "comb",
    "near_field", "user_distance_m",
)  # fmt: skip
# Power control leaves each user within this many decibels of the common level.
_POWER_CONTROL_DB = 3.0


@cache
def _table(site: str) -> RayTracedScenario:
    sizes: dict[str, Any] = {"M": 1, "K": 1, "T": 1, "ris_shape": (1, 1), "subcarriers": 1}
    sizes |= {"near_field": True, "carrier_hz": CARRIERS_HZ[site]}  # So that all columns are read.
    return ray_traced_scenario(FOLDER / f"{site}.csv", inverse_noise_db=0, **sizes)


def _powers(x: np.ndarray) -> np.ndarray:
    """The mean power of each column."""
    return np.mean(np.abs(x.reshape(-1, x.shape[-1])) ** 2, 0)


@dataclass(frozen=True, kw_only=True)
class TracedScenario(NearFieldScenario):
    """Streets, squares and rooms that Sionna RT has traced, for arrays of any size.

    The link has unit power and the users are under power control, so `inverse_noise_db` is the SNR per
    entry. `direct_db` adds the traced direct paths at that level, for the users that have any.
    Spherical waves are those of each site's own carrier, unless `carrier_hz` is given.

    Attributes:
        site: canyon, cars, munich, room or square, with `_los` or `_blocked`, as in "munich_los". None takes
            the ten in turn: one for each draw, or with a `sequence` for each seed.
    """

    M: int = 32
    K: int = 8
    T: int = 256
    ris_shape: tuple[int, int] = (8, 8)
    inverse_noise_db: float = 15.0
    phases: str = "random"
    give_H_bar: bool = False
    site: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.site", self.site, (None, *SITES))
        self._paths(Seed(0, "test", 0))  # It refuses more users than a site has.

    @property
    def _needs_carrier(self) -> bool:
        return False

    def _paths(self, seed: Seed) -> RayTracedScenario:
        site = self.site or SITES[(seed.seed + (0 if self.sequence else seed.draw)) % len(SITES)]
        own = {name: getattr(self, name) for name in _SHARED}
        own |= {"carrier_hz": CARRIERS_HZ[site]} if self.spherical and self.carrier_hz is None else {}
        return replace(_table(site), **own, **self._geometry)

    def channels(self, seed: Seed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        paths = self._paths(seed)
        H_bar, H_RB, _ = paths.channels(seed)
        unit = np.sqrt(_powers(H_bar).mean() + np.sum(np.abs(paths.link.gains[paths.fast]) ** 2))
        return H_bar / unit, H_RB / unit, self.moving_users(seed, 0)

    def moving_users(self, seed: Seed, seconds: float) -> np.ndarray:
        paths = self._paths(seed)
        H_UR = paths.moving_users(seed, seconds)
        powers = _powers(H_UR)
        if self.sequence == "motion":  # Power control is too slow to follow the fading.
            powers = np.array([np.sum(np.abs(paths.users[k].gains) ** 2) for k in paths.chosen_users(seed)])
        levels = 10 ** (seed.generator("powers").uniform(-1, 1, self.K) * _POWER_CONTROL_DB / 10)
        return H_UR * np.sqrt(levels / (levels.sum() * self.L * powers))

    def _direct(self, seed: Seed, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray | None:
        if self.direct_db is None or (H := self._paths(seed)._direct(seed, H_RB, H_UR)) is None:
            return None
        return H * np.sqrt(self._direct_power(H_RB, H_UR) / np.where(_powers(H) > 0, _powers(H), 1))
