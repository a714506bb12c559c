"""Why a draw is not trusted."""

from enum import IntEnum


class Reason(IntEnum):
    """The codes are stored in users' programs, so new ones come last. `checks.trust` has their order."""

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
    REFUTED = 14
    DARK = 15
    CONJUGATE_X = 16
    CONJUGATE_PHASES = 17
    CONJUGATE_Y = 18
    LATE_PHASES = 19
    EARLY_PHASES = 20
    REAL_Y = 21
    MAGNITUDES = 22
    RAMP = 23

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
    Reason.REFUTED: "the estimate fails on slots that it was not fitted to",
    Reason.DARK: "the phases leave some directions dark",
    Reason.CONJUGATE_X: "X does not fit Y, and conj(X) does",
    Reason.CONJUGATE_PHASES: "the phases do not fit Y, and conj(phases) does",
    Reason.CONJUGATE_Y: "X and the phases do not fit Y, and both fit conj(Y)",
    Reason.LATE_PHASES: "the phases fit Y one slot earlier than they are given",
    Reason.EARLY_PHASES: "the phases fit Y one slot later than they are given",
    Reason.REAL_Y: "Y is real under complex pilots or phases, and looks like a real part alone",
    Reason.MAGNITUDES: "Y is real and of one sign, and looks like magnitudes",
    Reason.RAMP: "X is real and only rises or falls, like an index or the axis of a plot",
}
