defaults:
  - scenario: rician
  - _self_
output: ???                # .npz or .mat
draws: 16
seed: 0
dtype: complex64           # or complex128
