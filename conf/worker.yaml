# One job of a sweep. `risnet sweep` launches these itself.
defaults:
  - override hydra/launcher: joblib
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_
plan: ???
worker: 0
hydra:
  output_subdir: null
  job:
    chdir: false
