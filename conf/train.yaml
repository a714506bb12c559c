defaults:
  - reading
  - scenario: rician
  - estimator: learnable
  - trainer: default
  - _self_
  - experiment: null
input: null                # a problem file, to learn from its pilots alone in place of the scenario
output_dir: outputs/train  # a run that is already there resumes
checkpoint: null           # weights to start from: a file, or the name of shipped ones
seed: 0
batch_size: 8              # per device
noise_range_db: null       # [low, high] of inverse_noise_db; null is the scenario's one level
learning_rate: 0.015
half_life: 130             # steps in which the learning rate halves
checkpoint_every: 25       # steps
validation_draws: 32       # per noise level
reference_layers: 2000     # the most iterations of converged Algorithm 1; a first try leaves it out
