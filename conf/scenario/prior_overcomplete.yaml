# The prior model on an over-complete RIS grid, as in the paper's Fig. 6 at K = 40.
defaults:
  - prior
  - _self_
ris_grid: [4, 7]
