# @package _global_
# Fig. 7: phase diagrams around K = 100, M = 150, T = 75, L = 50, at a noise of 15 dB.
defaults:
  - override /scenario: prior
name: fig7
scenario: {K: 100, M: 150, T: 75, ris_shape: [10, 5], inverse_noise_db: -15.0}
estimators: [algorithm1]
methods:
  algorithm1: {layers: 300}
draws: 2
success_db: -20
cases:
  T_and_K:
    parameter: T
    values: [20, 40, 60, 80, 100, 120]
    second_parameter: K
    second_values: [40, 70, 100, 130, 160]
  M_and_L:
    parameter: M
    values: [30, 60, 90, 120, 150, 180]
    second_parameter: ris_shape
    second_values: [[10, 2], [10, 4], [10, 6], [10, 8], [10, 10]]
