"""A broad family of sites and sizes, for weights that are to serve any of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from risnet.channels.near_field import NearFieldScenario
from risnet.channels.seeds import Seed
from risnet.core.arrays import upright_cosines
from risnet.core.errors import check_flags
from risnet.core.problem import Design, Sample
from risnet.core.sampling import complex_normal

Choice = TypeVar("Choice")
Mixed = TypeVar("Mixed", bound="MixedScenario")
# What training's batches are drawn from. An entry that is listed twice is twice as likely.
_SURFACES = ((8, 8),) * 7 + ((16, 16),) * 4 + ((10, 10), (12, 12), (16, 8), (16, 4), (128, 1), (24, 16))
_STATIONS = ((32, 1), (32, 1), (32, 1), (16, 1), (8, 4))
_USERS = (7, 8, 8, 8, 10)
_PHASES = ("random",) * 8 + ("quantised",) * 3 + ("on_off",)
# How common each case of `every_case` is, and its surfaces other than 8 x 8.
_CASES = {"usual": 0.34, "large": 0.18, "small": 0.08, "band": 0.22, "uncalibrated": 0.18}
_LEAST_SLOTS = 4.0
_LARGE_SURFACES = ((16, 16), (16, 16), (16, 16), (12, 12), (16, 8), (128, 1))
_SMALL_SURFACES = ((4, 4), (8, 4), (6, 6), (32, 1), (8, 8), (16, 4))
# How common each kind of site is.
_KINDS = {"specular": 0.6, "clustered": 0.29, "sparse": 0.08, "rich": 0.03}
_RAYS, _SCATTERERS, _IN_CLUSTER = 12, 10, 0.2
# In the near field a channel's strongest path comes from so many apertures, and the others from up to so many
# times as far. This share of training's batches is there.
_APERTURES, _DETOUR, _NEAR = (3.0, 100.0), 3.0, 0.15


def _one_of(rng: np.random.Generator, choices: Sequence[Choice]) -> Choice:
    return choices[int(rng.integers(len(choices)))]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class _View(NamedTuple):
    """What an array sees of a site: a band of directions in radians, (azimuth, elevation) each."""

    centre: np.ndarray
    width: np.ndarray
    scatterers: np.ndarray

    @staticmethod
    def of(rng: np.random.Generator) -> "_View":
        centre = rng.uniform(-0.4, 0.4, 2)
        width = np.array([rng.uniform(0.3, 0.9), _log_uniform(rng, 0.04, 0.4)])
        return _View(centre, width, centre + width * rng.standard_normal((_SCATTERERS, 2)))

    def directions(self, rng: np.random.Generator, count: int, shared: float) -> np.ndarray:
        """(count, 2), of which the share `shared` lies near the scatterers that all users see."""
        own = self.centre + self.width * rng.standard_normal((count, 2))
        near = rng.choice(self.scatterers, count) + 0.15 * self.width * rng.standard_normal((count, 2))
        return np.where(rng.random((count, 1)) < shared, near, own)


class _Site(NamedTuple):
    """The kind of propagation, and the habits that all of a draw's paths have in common.

    Attributes:
        decay_db: the mean fall from one path or cluster to the next.
        diffuse: the power of diffuse scattering, as a share.  spread: of a cluster's rays, in radians.
        shared: as in `_View.directions`.  in_sight: how likely a line of sight is.
    """

    kind: str
    decay_db: float
    diffuse: float
    spread: float
    shared: float
    in_sight: float

    @staticmethod
    def of(rng: np.random.Generator) -> "_Site":
        kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
        decay_db = _log_uniform(rng, *{"specular": (1.5, 6.0), "sparse": (0.5, 3.0)}.get(kind, (0.7, 3.0)))
        diffuse, spread = _log_uniform(rng, 5e-4, 3e-2), _log_uniform(rng, 0.02, 0.2)
        return _Site(kind, decay_db, diffuse, spread, rng.uniform(0, 0.7), rng.uniform(0.2, 1))

    def paths(self, rng: np.random.Generator, views: list[_View]) -> tuple[np.ndarray, np.ndarray]:
        """One channel's gains (P,), and their directions (len(views), P, 2). The first is the strongest."""
        count = int(rng.integers(1, 6) if self.kind == "sparse" else rng.integers(3, 20))
        powers = 10 ** (-np.cumsum(rng.exponential(self.decay_db, count)) / 10)
        powers /= powers.sum()
        centres = np.stack([view.directions(rng, count, self.shared) for view in views])
        if self.kind == "specular":
            # The ground or a ceiling mirrors a path in elevation, and a wall does in azimuth.
            for index in range(1, count):
                if (axis := rng.integers(4)) < 2:
                    centres[:, index, axis] = centres[:, rng.integers(index), axis] + rng.normal(0, 0.02)
        if self.kind != "sparse" and rng.random() < self.in_sight:
            powers[0] += _log_uniform(rng, 0.5, 20)
        gains = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(count))
        if self.kind == "sparse":
            return gains, centres
        around = self.spread * rng.laplace(0, (1, 0.5), (len(views), count, _RAYS, 2))
        if self.kind == "specular":
            rays = np.sqrt(powers) / np.sqrt(powers).sum() * self.diffuse * powers.sum()
            around *= 2
        else:
            rays = np.append(min(powers[0], 1 - powers[1:].sum()), powers[1:])
            gains = gains * np.sqrt((1 - rays / powers).clip(0))
        scattered = np.sqrt(rays / _RAYS)[:, None] * complex_normal(rng, count, _RAYS)
        directions = (centres[:, :, None] + around).reshape(len(views), -1, 2)
        return np.append(gains, scattered), np.concatenate((centres, directions), 1)


def _special_case(usual: Mixed, rng: np.random.Generator) -> Mixed:
    """A batch like the `usual` one, of a case from `_CASES`. All are small, so that training sees many."""
    case, surface, K = rng.choice(list(_CASES), p=list(_CASES.values())), (8, 8), usual.K
    changes: dict[str, Any] = {"M": usual.M // 2, "bs_shape": (usual.bs.shape[0] // 2, usual.bs.shape[1])}
    slots = usual.T / K / usual.L**0.5  # For each user, over the root of L.
    if case in ("large", "band"):  # With fewer, the untrained layers would often fail, and slowly.
        slots = max(slots, _LEAST_SLOTS)
    if case == "large":
        surface, K = _one_of(rng, _LARGE_SURFACES), 4
    elif case == "small":
        surface, K = _one_of(rng, _SMALL_SURFACES), int(rng.integers(1, 7))
        slots *= 1.5 * (K + 1) / K
    elif case == "band":
        F, comb, K = _one_of(rng, (16, 24, 32)), _one_of(rng, (1, 1, 1, 2)), int(rng.integers(3, 6))
        spread, slots = F * _log_uniform(rng, 0.5, 4) / comb, slots / F**0.5
        changes |= {"subcarriers": F, "comb": comb, "delay_spread_ns": spread, "give_H_bar": False}
    elif case == "uncalibrated":
        changes |= {"gain_error_deg": rng.uniform(5, 45), "dead_share": rng.uniform(0, 0.04)}
    return replace(usual, ris_shape=surface, K=K, T=round(slots * K * math.prod(surface) ** 0.5), **changes)


def _of_unit_power(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(np.mean(np.abs(x) ** 2))


@dataclass(frozen=True, kw_only=True)
class MixedScenario(NearFieldScenario):
    """Each draw is a site of its own: specular, clustered, sparse or rich, with a line of sight or none.

    `inverse_noise_db` is the SNR per entry, and the problem does not tell the noise. Training also varies
    the sizes, the phases, the direct path, `near_field` and whether H_bar is given, from batch to batch.
    Its distances are drawn in apertures, so that only `user_distance_m` needs a carrier.

    Attributes:
        every_case: training also draws bands, small surfaces and uncalibrated arrays.
    """

    M: int = 32
    K: int = 8
    T: int = 256
    ris_shape: tuple[int, int] = (8, 8)
    inverse_noise_db: float = 15.0
    phases: str = "random"
    give_H_bar: bool = False
    every_case: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(every_case=self.every_case)

    def for_batch(self, seed: Seed) -> Self:
        rng = seed.generator("sizes")
        surface, station, K, phases = (
            _one_of(rng, _SURFACES), _one_of(rng, _STATIONS), _one_of(rng, _USERS), _one_of(rng, _PHASES),
        )  # fmt: skip
        slots = np.sqrt(np.prod(surface)) * _log_uniform(rng, 2.5, 5.5)
        batch = replace(
            self, M=math.prod(station), bs_shape=station, K=K, T=round(K * slots), ris_shape=surface,
            phases=phases, phase_bits=int(rng.integers(1, 3)),
            ris_spacing=0.25 if rng.random() < 0.15 else 0.5,
            direct_db=rng.uniform(-10, 15) if rng.random() < 0.15 else None, give_H_bar=rng.random() < 0.1,
            near_field=self.near_field or bool(rng.random() < _NEAR),
        )  # fmt: skip
        return _special_case(batch, rng) if self.every_case else batch

    @property
    def _needs_carrier(self) -> bool:
        return self.user_distance_m is not None

    def _distances(self, gains: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """(P,) those of one channel's paths, in wavelengths."""
        if not self.spherical:
            return None
        detours = _DETOUR ** (rng.random(len(gains)) * (np.abs(gains) < np.abs(gains).max()))
        return max(self.ris.aperture, 1) * _log_uniform(rng, *_APERTURES) * detours

    def _over_band(self, gains: np.ndarray, site: _Site, rng: np.random.Generator) -> np.ndarray:
        """(F, 1, P) the `gains` of `_Site.paths`, delayed: weaker paths later, and their rays soon after."""
        count = len(gains) // (1 if site.kind == "sparse" else 1 + _RAYS)
        delays = np.sort(self.random_delays(rng, count))
        rays = delays[:, None] + _IN_CLUSTER * self.random_delays(rng, count, _RAYS)
        return gains * self.delayed(np.append(delays, rays)[None, : len(gains)])

    def channels(self, seed: Seed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng, for_users = seed.generator("link"), seed.generator("users")
        delays, radii = seed.generator("delays"), seed.generator("distances")
        site, at_bs, at_ris = _Site.of(rng), _View.of(rng), _View.of(rng)
        if site.kind == "rich":
            H_bar, fast = np.moveaxis(self.rayleigh(rng, 2, self.M, self.L), -3, 0)
            fast, users = 0.3 * fast, list(np.moveaxis(self.rayleigh(for_users, self.K, self.L), -2, 0))
        else:
            gains, (leaving, arriving) = site.paths(rng, [at_bs, at_ris])
            if self.every_case:  # Links of lower rank are faster, and leave more to the users' priors.
                gains = gains * np.abs(gains) ** rng.uniform(0, 0.6)
            slow = np.cumsum(np.sort(np.abs(gains) ** 2)) > rng.uniform(0, 0.1) * np.sum(np.abs(gains) ** 2)
            slow = slow[np.argsort(np.argsort(np.abs(gains)))]
            end = self.bs.steering(*map(self.squinted, upright_cosines(*leaving.T))) * self._over_band(
                gains, site, delays
            )
            start = self._at_surface(*upright_cosines(*arriving.T), self._distances(gains, radii)).swapaxes(
                -1, -2
            )
            H_bar, fast = (end * part @ start for part in (slow, ~slow))
            users = []
            for gains, (arriving,) in (site.paths(for_users, [at_ris]) for _ in range(self.K)):
                waves = self._at_surface(
                    *upright_cosines(*arriving.T), self._of_user(self._distances(gains, radii), gains)
                )
                users.append((waves * self._over_band(gains, site, delays)).sum(-1))
        unit = np.sqrt(np.mean(np.abs(H_bar + fast) ** 2))
        levels = 10 ** (for_users.uniform(-1, 1, self.K) * for_users.uniform(0, 0.3))
        H_UR = _of_unit_power(np.stack([_of_unit_power(user) for user in users], -1) * levels)
        return H_bar / unit, (H_bar + fast) / unit, H_UR / math.sqrt(self.K * self.L)

    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        problem, truth = super().draw(seeds, design)
        return Sample(problem._replace(noise_var=None), truth)
