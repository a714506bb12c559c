defaults:
  - reading
  - estimator: algorithm1
  - _self_
# With no estimator=, joint takes the problems that algorithm1 cannot: no H_bar, or phases.
input: ???                 # a .npz, .mat, HDF5 or .pt problem file
output: null               # .npz or .mat; null is NAME_result in the current folder
checkpoint: null           # trained weights: a file, or shipped ones such as general (docs/training.md)
site: null                 # a file from `risnet calibrate`, which supplies H_bar
device: auto               # cpu, cuda, cuda:1; auto takes CUDA if there is one
dtype: complex64           # or complex128
