"""Scenarios whose waves at the surface can be spherical."""

import math
from dataclasses import dataclass

import numpy as np

from risnet.channels.scenario import PhysicalScenario
from risnet.core.errors import InputError, check_flags, check_number

_LIGHT_M_PER_S = 299_792_458.0


@dataclass(frozen=True, kw_only=True)
class NearFieldScenario(PhysicalScenario):
    """One that knows how far each wave has come. The base station's waves are always plane.

    Attributes:
        near_field: makes the waves at the surface spherical.
        user_distance_m: does so too, and scales each user's distances so that its strongest path has this
            one. Directions and powers stay.
    """

    near_field: bool = False
    user_distance_m: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(near_field=self.near_field)
        if self.user_distance_m is not None:
            check_number("scenario.user_distance_m", self.user_distance_m, ends="()")
        if self.carrier_hz is None and self._needs_carrier:
            raise InputError("spherical waves need scenario.carrier_hz, which turns metres into wavelengths")

    @property
    def spherical(self) -> bool:
        return self.near_field or self.user_distance_m is not None

    @property
    def _needs_carrier(self) -> bool:
        return self.spherical

    def _wavelengths(self, metres: np.ndarray | float | None) -> np.ndarray | None:
        """None stands for plane waves."""
        if metres is None or not self.spherical or self.carrier_hz is None:
            return None
        return np.atleast_1d(metres) * self.carrier_hz / _LIGHT_M_PER_S

    def _of_user(self, distances: np.ndarray | None, gains: np.ndarray) -> np.ndarray | None:
        """A user's `distances` (P,) in wavelengths, under `user_distance_m`. Plane waves all get that."""
        if (wanted := self._wavelengths(self.user_distance_m)) is None:
            return distances
        own = math.inf if distances is None else distances[np.abs(gains).argmax()]
        return wanted if distances is None or math.isinf(own) else distances * wanted / own

    def _at_surface(self, across: np.ndarray, up: np.ndarray, distances: np.ndarray | None) -> np.ndarray:
        """(..., L, P) unit-norm responses to direction cosines (..., P), after any axis of subcarriers.

        `distances` are in wavelengths, and are taken as at least the surface's diagonal.
        """
        plane = self.ris.steering(self.squinted(across), self.squinted(up))
        if distances is None:
            return plane
        amplitude, detour = self.ris.sphere(across, up, distances.clip(math.hypot(*self.ris.lengths)))
        return plane * amplitude * np.exp(-2j * np.pi * self.squinted(detour))
