# @package _global_
# The rate that each estimator achieves from pilots alone, net of the pilots, against their length.
defaults:
  - pilots_alone
  - _self_
name: net_rate
estimators: [joint, somp, lmmse]
values: [32, 64, 96, 128, 192, 256, 384, 512, 768]
rate: {power: 1.0, coherence: 2000}
