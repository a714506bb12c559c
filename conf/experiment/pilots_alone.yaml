# @package _global_
# The cascade with no H_bar and no noise variance, against the pilot length, on an 8x8 surface.
name: pilots_alone
give_noise: false
scenario:
  M: 32
  K: 8
  T: 256
  ris_shape: [8, 8]
  phases: random
  slow_clusters: 2
  inverse_noise_db: 90.0
  give_H_bar: false
estimators: [joint, somp, lmmse, least_squares]
parameter: T
values: [64, 128, 256, 512, 1024]
