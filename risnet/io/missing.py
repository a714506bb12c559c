"""Measurements that are missing from Y: NaN, and antennas and subcarriers that are all zero."""

import warnings

from torch import Tensor

from risnet.core.errors import InputError, ResultWarning
from risnet.core.faults import listed


def without_missing(Y: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """Y (B, [F,] M, T) and X, with zeros in both where nothing was measured, which estimators leave out.

    An antenna that holds no number becomes a row of zeros. Any other NaN takes its slot with it.
    """
    gaps, wideband = Y.isnan(), Y.ndim == 4
    if bool(gaps.any()):
        absent = (gaps | (Y == 0)).all(-1, True) & gaps.any(-1, True)
        antennas = absent.all(1, True) if wideband else absent
        slots = (gaps & ~antennas).any(-2, True)
        if bool((empty := (slots | antennas).flatten(1).all(1)).any()):
            where = f" of draw {int(empty.nonzero()[0]) + 1} (counting from 1)" * (len(Y) > 1)
            raise InputError(f"Y holds NaN in every slot{where}, so nothing is left to estimate from")
        Y, X = Y.masked_fill(slots | antennas, 0), X * ~slots
        whole = slots.all(-1, True) & wideband
        marks = {"antenna": antennas.mT, "subcarrier": whole.movedim(1, -1), "slot": slots & ~whole}
        names = [listed(name, x.flatten(0, -2).any(0)) for name, x in marks.items() if bool(x.any())]
        message = f"Y holds NaN in {' and '.join(names)} (counting from 1), which are left out"
        warnings.warn(message + " where it does" * (len(Y) > 1 or wideband), ResultWarning, stacklevel=5)
    if wideband and not bool((heard := Y.flatten(2).any(2)).all()) and bool(heard.any(1).all()):
        X = X * heard[..., None, None]
    return Y, X


def at_live_antennas(matrix: Tensor, Y: Tensor) -> Tensor:
    """A `matrix` (B|1, [F|1,] M, n) of the link, with zeros at the antennas where all of Y is."""
    live = Y.any(-1, True) if Y.ndim == 3 else Y.any(-1, True).any(1, True)
    live = live | ~live.any(-2, True)
    return matrix if bool(live.all()) else matrix * live
