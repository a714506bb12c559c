"""The estimators that the paper, and the literature around it, compare with."""

from risnet.estimators.baselines.cnn import ConvDenoiser
from risnet.estimators.baselines.exact import ExactPosterior
from risnet.estimators.baselines.lmmse import CascadeLMMSE
from risnet.estimators.baselines.on_off import OnOff
from risnet.estimators.baselines.parafac import Parafac
from risnet.estimators.baselines.polar import PolarOMP
from risnet.estimators.baselines.regression import ConcatenatedLR, Oracle
from risnet.estimators.baselines.somp import SimultaneousOMP, WidebandOMP
from risnet.estimators.baselines.taps import WidebandLeastSquares
from risnet.estimators.baselines.three_phase import ThreePhase

__all__ = [
    "CascadeLMMSE",
    "ConcatenatedLR",
    "ConvDenoiser",
    "ExactPosterior",
    "OnOff",
    "Oracle",
    "Parafac",
    "PolarOMP",
    "SimultaneousOMP",
    "ThreePhase",
    "WidebandLeastSquares",
    "WidebandOMP",
]
