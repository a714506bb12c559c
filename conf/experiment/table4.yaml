# @package _global_
# Table IV: the shortest pilots that bring both errors below -50 dB without noise. The paper has 44 and 60.
defaults:
  - override /scenario: prior
name: table4
scenario: {K: 100, inverse_noise_db: .inf}
estimators: [algorithm1]
methods:
  algorithm1: {layers: 1000, tol: 1.0e-5}
parameter: T
draws: 4
success_db: -50
cases:
  L50_M128:
    scenario: {M: 128, ris_shape: [10, 5]}
    values: [36, 44, 48, 52, 56, 60, 68, 76]
  L100_M100:
    scenario: {M: 100, ris_shape: [10, 10]}
    values: [32, 36, 40, 44, 48, 52, 60]
