"""The names that `risnet` offers."""

import risnet.baselines as baselines
from risnet.api import calibrate, configure, estimate, judge, make_problem
from risnet.channels.mixed import MixedScenario
from risnet.channels.prior import PriorScenario
from risnet.channels.rician import RicianScenario
from risnet.channels.scenario import PhysicalScenario, Scenario
from risnet.control.rate import sum_rate
from risnet.core.arrays import Array
from risnet.core.errors import InputError, ResultWarning
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.faults import Faults
from risnet.core.metrics import score
from risnet.core.problem import AngularProblem, Problem, Sample
from risnet.estimators.base import Estimator
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.structured.module import Structured
from risnet.io.checkpoints import load_checkpoint, save_checkpoint
from risnet.io.files import load_problem, save_problem, save_result
from risnet.io.path_table import ray_traced_scenario
from risnet.io.recorded import file_scenario
from risnet.io.sionna import sionna_scenario
from risnet.io.traced import TracedScenario
from risnet.sites.files import load_site, save_site
from risnet.sites.site import Site
from risnet.sites.tracker import Tracker
from risnet.theory.replica import replica_bound, shortest_pilot_length

__all__ = [
    "AngularProblem",
    "Array",
    "Estimate",
    "Estimator",
    "Faults",
    "Gaussian",
    "InputError",
    "Joint",
    "MessagePassing",
    "MixedScenario",
    "PhysicalScenario",
    "PriorScenario",
    "Problem",
    "ResultWarning",
    "RicianScenario",
    "Sample",
    "Scenario",
    "Site",
    "Structured",
    "TracedScenario",
    "Tracker",
    "baselines",
    "calibrate",
    "configure",
    "estimate",
    "file_scenario",
    "judge",
    "load_checkpoint",
    "load_problem",
    "load_site",
    "make_problem",
    "ray_traced_scenario",
    "replica_bound",
    "save_checkpoint",
    "save_problem",
    "save_result",
    "save_site",
    "score",
    "shortest_pilot_length",
    "sionna_scenario",
    "sum_rate",
]
