# @package _global_
# The estimators of this package against the noise, on the paper's Rician scenario.
name: estimators
give_noise: false
estimators: [algorithm1, unfolded, structured, oracle, structured_oracle]
values: [70, 80, 95, 110]
