# @package _global_
# Ten layers on the prior model of the paper's Fig. 5, where the replica bound holds.
defaults:
  - override /scenario: prior
output_dir: outputs/replica
estimator:
  layers: 10
learning_rate: 0.01
half_life: 60
validation_draws: 256
reference_layers: 200
trainer:
  max_steps: 200
  val_check_interval: 10
