defaults:
  - reading
  - _self_
input: ???                 # a problem file whose draws are blocks of one site, with phases that vary
output: null               # .npz or .mat; null is NAME_site in the current folder
mend: true                 # find and fit the faults of a real radio
device: auto               # cpu, cuda, cuda:1; auto takes CUDA if there is one
dtype: complex64           # or complex128
