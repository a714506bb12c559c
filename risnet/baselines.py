"""The estimators that the paper compares with."""

from risnet.estimators.baselines.exact import ExactPosterior
from risnet.estimators.baselines.on_off import OnOff
from risnet.estimators.baselines.parafac import Parafac
from risnet.estimators.baselines.regression import ConcatenatedLR, Oracle
from risnet.estimators.baselines.three_phase import ThreePhase

__all__ = ["ConcatenatedLR", "ExactPosterior", "OnOff", "Oracle", "Parafac", "ThreePhase"]
