# @package _global_
# The structured estimator against Algorithm 1 away from the paper's scenario, at 95 dB.
name: robustness
give_noise: false
estimators: [algorithm1, structured]
cases:
  clusters2: {scenario: {user_clusters: 2, fast_clusters: 2}}
  clusters3: {scenario: {user_clusters: 3, fast_clusters: 3}}
  clusters4: {scenario: {user_clusters: 4, fast_clusters: 4}}
  kappa1: {scenario: {kappa: 1}}
  kappa100: {scenario: {kappa: 100}}
  power20dB: {scenario: {power_spread_db: 20}}
  ris3x5: {scenario: {ris_shape: [3, 5]}}
  odd: {scenario: {M: 37, K: 13, T: 23}}
  T14: {scenario: {T: 14, inverse_noise_db: 100}}
