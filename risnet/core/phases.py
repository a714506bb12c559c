"""RIS reflection patterns during the pilots."""

import numpy as np

PATTERNS = ("constant", "random", "dft", "quantised", "on_off")


def dft_columns(size: int, columns: np.ndarray) -> np.ndarray:
    """The given columns (T,) of the size x size DFT matrix, with unit-modulus entries: (size, T)."""
    return np.exp(-2j * np.pi * np.outer(np.arange(size), columns) / size)


def draw_phases(pattern: str, L: int, T: int, bits: int, rng: np.random.Generator) -> np.ndarray | None:
    """Reflection coefficients (L, T) of one of `PATTERNS`; None stands for all ones."""
    if pattern == "constant":
        return None
    if pattern == "dft":
        return dft_columns(L, np.arange(T))
    uniform = rng.random((T, L)).T
    if pattern == "on_off":
        return (uniform < 0.5).astype(complex)
    if pattern == "quantised":
        uniform = np.floor(uniform * 2**bits) / 2**bits
    return np.exp(2j * np.pi * uniform)
