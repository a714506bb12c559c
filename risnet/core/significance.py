"""How far chance goes."""

import math
from typing import TypeVar

from torch import Tensor

Count = TypeVar("Count", float, Tensor)
# The share of sound draws in which one test may find a fault.
_FALSE_ALARMS = 1e-3


def by_chance(count: Count, trials: float = 1, false_alarms: float = _FALSE_ALARMS) -> Count:
    """What a sum of `count` unit exponentials exceeds, in any of so many `trials`, at most that often.

    It is the bound of Laurent and Massart (Annals of Statistics 28(5), 2000, Lemma 1).
    """
    level = math.log(trials / false_alarms)
    return count + (2 * level * count) ** 0.5 + level
