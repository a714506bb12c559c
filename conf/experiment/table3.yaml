# @package _global_
# Table III: Algorithm 1 against the exact posterior mean, with M = M' = L = K. The paper has draws=100.
# It gives neither T nor the noise: T is 1.5 K rounded up, as in Fig. 5.
defaults:
  - override /scenario: prior
name: table3
scenario: {inverse_noise_db: 10.0}
estimators: [algorithm1, exact]
draws: 100
block: 100
cases:
  K1:
    scenario: {K: 1, M: 1, M_grid: 1, T: 2, ris_shape: [1, 1]}
  K2:
    scenario: {K: 2, M: 2, M_grid: 2, T: 3, ris_shape: [2, 1]}
  K3:
    scenario: {K: 3, M: 3, M_grid: 3, T: 5, ris_shape: [3, 1]}
    estimators: [algorithm1]
