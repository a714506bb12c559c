# The structured estimator given the true H_RB.
defaults:
  - structured
  - _self_
oracle: true
