defaults:
  - reading
  - _self_
input: ???                 # a problem file whose draws are consecutive blocks with the same users
output: null               # .npz or .mat; null is NAME_result in the current folder
site: null                 # a file from `risnet calibrate`; null starts from nothing
window: 10                 # blocks that are remembered
save: null                 # a file for the tracker's state after the last block
resume: null               # such a file, to go on from
mend: true                 # find and fit the faults of a real radio
device: auto               # cpu, cuda, cuda:1; auto takes CUDA if there is one
dtype: complex64           # or complex128
