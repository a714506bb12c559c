"""Why a draw is not trusted."""

from enum import IntEnum


class Reason(IntEnum):
    """A draw gets the first of these that applies."""

    NONE = 0
    DIVERGED = 1
    NOISE = 2
    H_BAR = 3
    DIRECT_PATH = 4
    MISFIT = 5
    UNIDENTIFIABLE = 6
    UNSUITED = 7
    WEAK = 8
    FACTORS = 9
    CHANGED = 10
    PATTERNS = 11
    FEW_USERS = 12
    UNSETTLED = 13

    @property
    def text(self) -> str:
        """The words of `Estimate.reason`."""
        return _TEXTS[self]


_TEXTS = {
    Reason.NONE: "",
    Reason.DIVERGED: "the iteration diverged",
    Reason.NOISE: "noise_var is far from the noise seen in Y",
    Reason.H_BAR: "Y does not agree with H_bar",
    Reason.DIRECT_PATH: "Y holds a direct path that the estimate lacks",
    Reason.MISFIT: "the estimate does not explain Y",
    Reason.UNSUITED: "the estimator's error bars do not hold for this kind of problem",
    Reason.UNIDENTIFIABLE: "the users' channels are not identifiable from the pilots",
    Reason.WEAK: "the pilots say too little of the channels",
    Reason.FACTORS: "H_bar barely fixes the factor that each element's two channels share",
    Reason.CHANGED: "a user or the link has changed, and the tracker is still learning it",
    Reason.PATTERNS: "without H_bar, these phases cannot tell all elements apart",
    Reason.FEW_USERS: "under constant phases, so few users show too little of the fast part of H_RB",
    Reason.UNSETTLED: "the layers had not settled, and H_RB is far from H_bar",
}
