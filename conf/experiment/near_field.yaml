# @package _global_
# The cascade against the users' distance, through the Rayleigh distance of 88 m (docs/near_field.md).
defaults:
  - override /scenario: traced
  - _self_
name: near_field
give_noise: false
scenario: {M: 16, K: 4, T: 192, ris_shape: [128, 1], carrier_hz: 28.0e9, site: munich_los}
estimators: [joint, polar_omp, somp]
parameter: user_distance_m
values: [2.0, 4.0, 8.0, 16.0, 32.0, 88.0, 300.0, 1000.0]
draws: 16
