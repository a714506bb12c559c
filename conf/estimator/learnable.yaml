# Where training starts: 20 layers of Algorithm 1 with a constant step.
defaults:
  - algorithm1
  - _self_
layers: 20
tol: 0
damping: 0.25
learnable: true
