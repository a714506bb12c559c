"""What other packages may use of the joint estimator, beside its module. docs/method.md derives it.

A `layer` takes a `State` one step on, under a `Model`. It is made of four parts:

    operator   how the channels make the pilots       measurement.Operator
    prior      over any list of axes                  priors.Prior, denoisers.Denoiser, grid.Axis
    noise      all else that the pilots hold          noise.Term
    solver     the mode of the linearised problem     solvers.Equations

`gathered` sets one up for several blocks, along a time axis, and `conclude` reads the channels off.
"""

# ruff: noqa: F401
from risnet.estimators.joint.band import on_grid
from risnet.estimators.joint.blocks import Block, block_of, gathered, with_slots
from risnet.estimators.joint.conclusion import conclude, rough_nmse, with_test
from risnet.estimators.joint.faults.distortions import DISTORTIONS, no_distortions
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.layer import layer, refitted
from risnet.estimators.joint.learned import is_retired
from risnet.estimators.joint.matched import matched
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.motion import Motion
from risnet.estimators.joint.noise import TERMS
from risnet.estimators.joint.patterns import Patterns
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.reduction import Reduced, Units
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Tuning
from risnet.estimators.joint.validation import validated
from risnet.estimators.joint.weak_paths import beam_frame, by_waves

# The named tuples that a stored state is made of.
RECORDS = (Block, Reduced, Units, State, Motion, WavePrior, *TERMS.values(), *DISTORTIONS.values())
