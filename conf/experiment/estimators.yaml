# @package _global_
# The estimators of this package against the noise, on the paper's Rician scenario.
name: estimators
give_noise: false
methods:
  rician_fast: {_target_: risnet.load_checkpoint, checkpoint: rician_fast}
  rician_structured: {_target_: risnet.load_checkpoint, checkpoint: rician_structured}
estimators: [algorithm1, unfolded, rician_fast, structured, rician_structured, oracle, structured_oracle]
values: [70, 80, 95, 110]
