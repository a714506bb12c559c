"""Random numbers, from NumPy generators, so that they are the same on every device."""

import math

import numpy as np


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1) entries."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)
