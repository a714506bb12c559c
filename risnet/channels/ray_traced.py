"""Channels built from a ray tracer's paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from risnet.channels.near_field import NearFieldScenario
from risnet.channels.seeds import Seed
from risnet.core.arrays import upright_cosines
from risnet.core.errors import InputError, check_number

# A receiver synchronises to the first path that has this share of the strongest one's power.
_AUDIBLE = 0.1


class Paths(NamedTuple):
    """The P paths of one uplink: complex gains, and (P, 2) azimuths and elevations in radians.

    Both directions point away from their own array, along the path. `doppler_hz`, `delays` in
    seconds, and the wavefronts' `distances` in metres are (P,) or None.
    """

    gains: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    doppler_hz: np.ndarray | None = None
    delays: np.ndarray | None = None
    distances: np.ndarray | None = None

    @property
    def first_delay(self) -> float:
        """That of the first path which a receiver would synchronise to."""
        powers = np.abs(self.gains) ** 2
        return 0.0 if self.delays is None else self.delays[powers >= _AUDIBLE * powers.max()].min()

    def gains_after(self, seconds: float) -> np.ndarray:
        return self.gains * (1 if self.doppler_hz is None else np.exp(2j * np.pi * self.doppler_hz * seconds))


def _cosines(directions: np.ndarray, normal_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Along the axes of an upright array whose normal has that azimuth."""
    return upright_cosines(directions[:, 0] - np.radians(normal_deg), directions[:, 1])


@dataclass(frozen=True, kw_only=True)
class RayTracedScenario(NearFieldScenario):
    """Two upright arrays, each with its first axis horizontal.

    Each draw takes K different users from `users`, and gives each `fast` path of `link` a new
    uniform phase. The other paths make up H_bar. `direct` has each user's paths to the base station, if any
    user has one. The problem does not tell of them.
    """

    link: Paths = field(repr=False, compare=False)
    fast: np.ndarray = field(repr=False, compare=False)
    users: list[Paths] = field(repr=False, compare=False)
    direct: Sequence[Paths | None] = field(default=(), repr=False, compare=False)
    bs_azimuth_deg: float = 0.0
    ris_azimuth_deg: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("bs_azimuth_deg", "ris_azimuth_deg"):
            check_number(f"scenario.{name}", getattr(self, name), -360, 360, "[]")
        if len(self.users) < self.K:
            raise InputError(f"scenario.K is {self.K}, but the path table has only {len(self.users)} users")
        if self.sequence == "motion" and self.users[0].doppler_hz is None:
            raise InputError("scenario.sequence=motion needs a column `doppler_hz` in the path table")
        if self.band is not None and self.link.delays is None:
            raise InputError("scenario.subcarriers needs a column `delay_ns` in the path table")
        if self.near_field and self.link.distances is None:
            raise InputError("scenario.near_field needs a column `distance_m` in the path table")
        if self.direct and self.direct_db is not None:
            raise InputError("the path table has direct paths of its own: leave scenario.direct_db out")
        if self.fast.all():
            raise InputError("every BS-RIS path is fast, which leaves H_bar zero")

    def _at_ris(self, directions: np.ndarray, distances: np.ndarray | None) -> np.ndarray:
        """(L, P) responses of unit power."""
        return self._at_surface(*_cosines(directions, self.ris_azimuth_deg), distances) * np.sqrt(self.L)

    def _at_bs(self, directions: np.ndarray) -> np.ndarray:
        cosines = _cosines(directions, self.bs_azimuth_deg)
        return self.bs.steering(*map(self.squinted, cosines)) * np.sqrt(self.M)

    def _gains(self, paths: Paths, seconds: float, advance: float) -> np.ndarray:
        """(F, P, 1) or (P, 1). Users on a comb are timed, so that their delays are less that `advance`."""
        delays = 0 * paths.gains.real if paths.delays is None else paths.delays - advance * (self.comb > 1)
        return (paths.gains_after(seconds) * self.delayed(delays))[..., None]

    def channels(self, seed: Seed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at_bs = self._at_bs(self.link.arrival)
        # A path's phase across the surface depends on its direction alone, whichever way it travels.
        at_ris = self._gains(self.link, 0, self.link.first_delay) * self._at_ris(
            self.link.departure, self._wavelengths(self.link.distances)
        ).swapaxes(-1, -2)
        turns = np.exp(2j * np.pi * seed.generator("link").random(len(self.fast)))
        H_bar = at_bs * ~self.fast @ at_ris
        return H_bar, H_bar + at_bs * (self.fast * turns) @ at_ris, self.moving_users(seed, 0)

    def chosen_users(self, seed: Seed) -> np.ndarray:
        """(K,) the indices in `users` of one draw."""
        return seed.generator("users").permutation(len(self.users))[: self.K]

    def moving_users(self, seed: Seed, seconds: float) -> np.ndarray:
        def channel(user: Paths) -> np.ndarray:
            distances = self._of_user(self._wavelengths(user.distances), user.gains)
            return self._at_ris(user.arrival, distances) @ self._gains(user, seconds, user.first_delay)

        return np.concatenate([channel(self.users[k]) for k in self.chosen_users(seed)], -1)

    def _direct(self, seed: Seed, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray | None:
        if not self.direct:
            return super()._direct(seed, H_RB, H_UR)
        moving, H = self.sequence == "motion", np.zeros((*self._subcarrier_axis, self.M, self.K), complex)
        for column, k in enumerate(self.chosen_users(seed._replace(draw=0) if moving else seed)):
            if paths := self.direct[k]:
                advance = self.link.first_delay + self.users[k].first_delay
                gains = self._gains(paths, moving * seed.draw * self.block_s, advance)
                H[..., [column]] = self._at_bs(paths.arrival) @ gains
        return H
