# @package _global_
# Fig. 8: all estimators against the noise. The paper has draws=1500.
name: fig8
scenario: {normalisation: joint}
estimators: [algorithm1, oracle, concatenated_lr, on_off, three_phase, parafac]
methods:
  algorithm1: {restarts: 3}
values: [70, 75, 80, 85, 90, 95, 100, 105, 110]
draws: 8
# Curve values released by the paper's authors, in dB. They chose among three starts with the truth.
published:
  values: [70, 75, 80, 85, 90, 95, 100, 105, 110]
  H_RB: [-11.1398, -12.4221, -14.1654, -16.3586, -17.9564, -19.2455, -20.4482, -21.0575, -21.786]
  H_UR: [-2.6158, -4.3611, -6.5908, -9.1937, -11.5153, -13.4586, -15.2987, -16.4565, -17.5792]
