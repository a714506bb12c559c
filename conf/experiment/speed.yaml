# @package _global_
# The cascade's error against the time a draw, on 16x16 surfaces at the ray-traced sites (docs/performance.md).
defaults:
  - override /scenario: traced
  - _self_
name: speed
table: true
give_noise: false
scenario: {ris_shape: [16, 16], T: 512}
methods:
  general: {_target_: risnet.load_checkpoint, checkpoint: general}
  joint_4_layers: {_target_: risnet.Joint, layers: 4}
  joint_7_layers: {_target_: risnet.Joint, layers: 7}
  joint_10_layers: {_target_: risnet.Joint, layers: 10}
  joint_30_layers: {_target_: risnet.Joint, tol: 0.0}
estimators: [joint, general, somp, lmmse, joint_4_layers, joint_7_layers, joint_10_layers, joint_30_layers]
parameter: site
values: [canyon_blocked, canyon_los, cars_blocked, cars_los, munich_blocked, munich_los, room_blocked, room_los,
  square_blocked, square_los]
draws: 1
