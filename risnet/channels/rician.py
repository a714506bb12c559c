"""The clustered Rician model of the paper's Section VI-B."""

import math
from dataclasses import dataclass

import numpy as np

from risnet.channels.near_field import NearFieldScenario
from risnet.channels.seeds import Seed
from risnet.core.arrays import ris_cosines, upright_cosines
from risnet.core.errors import check_choice, check_number
from risnet.core.sampling import complex_normal

_BS_ELEVATION_DEG, _IN_CLUSTER = 45, 0.1


@dataclass(frozen=True, kw_only=True)
class RicianScenario(NearFieldScenario):
    """The paper's Rician channels: clusters of paths with path loss. The defaults are Fig. 8 at 95 dB.

    Attributes:
        kappa: the Rician factor, which is the power of H_bar over that of the fast part.
        slow_clusters, fast_clusters, user_clusters: clusters in H_bar, in the fast part and for each user.
        subpaths: paths in a cluster. Each of their angles is uniform over `spread_deg` around its centre.
        normalisation: "per_user" gives each user exactly its path gain, as the paper's text says. "joint"
            scales all users by one factor, as its figures do.
        power_spread_db: spaces the users' powers evenly over that range, around their path gains.
        reference_gain_db: the path gain at 1 m.
        bs_distance, bs_exponent: the metres from the surface to the base station, and their loss exponent.
        user_distance_min, user_distance_max, user_exponent: the same for the users.
        doppler_hz: the speed of moving users, in wavelengths a second, in a random direction along the
            surface.
        near_field: spherical waves. All paths of a channel then come from as far as its other end.
    """

    M: int = 60
    K: int = 20
    T: int = 35
    ris_shape: tuple[int, int] = (4, 4)
    inverse_noise_db: float = 95.0
    kappa: float = 9.0
    slow_clusters: int = 20
    fast_clusters: int = 1
    user_clusters: int = 1
    subpaths: int = 10
    spread_deg: float = 10.0
    normalisation: str = "per_user"
    power_spread_db: float = 0.0
    reference_gain_db: float = -20.0
    bs_distance: float = 50.0
    bs_exponent: float = 2.0
    user_distance_min: float = 10.0
    user_distance_max: float = 12.0
    user_exponent: float = 2.6
    doppler_hz: float = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.normalisation", self.normalisation, ("per_user", "joint"))
        self._counts("slow_clusters", "fast_clusters", "user_clusters", "subpaths")
        for name in ("kappa", "bs_distance", "user_distance_min"):
            check_number(f"scenario.{name}", getattr(self, name), ends="()")
        for name in ("spread_deg", "power_spread_db", "bs_exponent", "user_exponent", "doppler_hz"):
            check_number(f"scenario.{name}", getattr(self, name))
        check_number("scenario.user_distance_max", self.user_distance_max, self.user_distance_min)
        check_number("scenario.reference_gain_db", self.reference_gain_db, -300, 300)

    def _angles(self, rng: np.random.Generator, limit_deg: float, *clusters: int) -> np.ndarray:
        """Subpath angles in radians, (..., clusters * subpaths), with centres within the limit."""
        centres = rng.uniform(-limit_deg, limit_deg, (*clusters, 1))
        offsets = self.spread_deg * rng.uniform(-0.5, 0.5, (*clusters, self.subpaths))
        return np.radians(centres + offsets).reshape(*clusters[:-1], -1)

    def _ris_paths(
        self, rng: np.random.Generator, *clusters: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The paths' coefficients (..., 1, paths), and their two angles (..., paths)."""
        azimuth, elevation = self._angles(rng, 180, *clusters), self._angles(rng, 90, *clusters)
        return complex_normal(rng, *azimuth.shape)[..., None, :], azimuth, elevation

    def _turns(self, rng: np.random.Generator, *clusters: int) -> np.ndarray:
        """(F, ..., 1, paths) each path's `delayed`. A cluster's own spread is a tenth of that of all."""
        own = _IN_CLUSTER * self.random_delays(rng, *clusters, self.subpaths)
        delays = (self.random_delays(rng, *clusters)[..., None] + own).reshape(*clusters[:-1], 1, -1)
        return self.delayed(delays)

    def _link(
        self,
        rng: np.random.Generator,
        clusters: int,
        elevations: np.random.Generator,
        delays: np.random.Generator,
    ) -> np.ndarray:
        """An (M, L) channel of unit mean power. The paper's linear array sees no elevation."""
        azimuth = self._angles(rng, 90, clusters)
        elevation = self._angles(elevations, _BS_ELEVATION_DEG, clusters) * (self.bs.shape[1] > 1)
        at_bs = self.bs.steering(*map(self.squinted, upright_cosines(azimuth, elevation)))
        coefficients, *angles = self._ris_paths(rng, clusters)
        # The paper conjugates the responses, which is to reverse their directions.
        across, up = ris_cosines(*angles)
        at_ris = self._at_surface(-across, -up, self._wavelengths(self.bs_distance)) * coefficients.conj()
        link = at_bs * self._turns(delays, clusters) @ at_ris.swapaxes(-1, -2)
        return link / np.sqrt(np.mean(np.abs(link) ** 2))

    def channels(self, seed: Seed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reference = 10 ** (self.reference_gain_db / 10)
        rng, others = seed.generator("link"), (seed.generator("elevations"), seed.generator("delays"))
        fast_power = reference * self.bs_distance**-self.bs_exponent / (self.kappa + 1)
        H_bar = math.sqrt(self.kappa * fast_power) * self._link(rng, self.slow_clusters, *others)
        H_RB = H_bar + math.sqrt(fast_power) * self._link(rng, self.fast_clusters, *others)
        return H_bar, H_RB, self.moving_users(seed, 0)

    def moving_users(self, seed: Seed, seconds: float) -> np.ndarray:
        rng = seed.generator("users")
        coefficients, azimuth, elevation = self._ris_paths(rng, self.K, self.user_clusters)
        distances = rng.uniform(self.user_distance_min, self.user_distance_max, self.K)
        radii = self._wavelengths(self.user_distance_m or distances[:, None])
        paths = self._at_surface(*ris_cosines(azimuth, elevation), radii) * coefficients
        heading = seed.generator("motion").uniform(0, 2 * np.pi, (self.K, 1))
        turns = self.doppler_hz * seconds * np.cos(elevation) * np.cos(azimuth - heading)
        paths = paths * self._turns(seed.generator("delays").spawn(1)[0], self.K, self.user_clusters)
        users = (paths * np.exp(2j * np.pi * turns[:, None])).sum(-1).swapaxes(-1, -2)
        powers = np.abs(paths.sum(-1).swapaxes(-1, -2).reshape(-1, self.K)) ** 2
        users /= np.sqrt(np.mean(powers, axis=0 if self.normalisation == "per_user" else None))
        gains = 10 ** (self.reference_gain_db / 10) * distances**-self.user_exponent
        gains *= 10 ** (np.linspace(0.5, -0.5, self.K) * self.power_spread_db / 10)
        return users * np.sqrt(gains)
