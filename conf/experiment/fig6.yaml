# @package _global_
# Fig. 6: as Fig. 5, on over-complete RIS grids. The paper has draws=5000.
defaults:
  - override /scenario: prior_overcomplete
name: fig6
estimators: [algorithm1]
values: [-40, -38, -36, -34, -32, -30, -28, -26, -24, -22, -20]
draws: 32
cases:
  K40: {}
  K100:
    scenario: {K: 100, M: 128, T: 150, ris_shape: [10, 5], ris_grid: [10, 7]}
