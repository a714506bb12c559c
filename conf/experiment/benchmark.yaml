# @package _global_
# Cases against estimators on the ray-traced sites: errors, rates and seconds (docs/benchmark.md).
defaults:
  - override /scenario: traced
  - _self_
name: benchmark
table: true
give_noise: false
methods:
  general: {_target_: risnet.load_checkpoint, checkpoint: general}
  cnn: {_target_: risnet.load_checkpoint, checkpoint: cnn}    # docs/training.md has its command
  not_mended: {_target_: risnet.Joint, mend: false}
estimators: [joint, general, somp, lmmse, cnn]
parameter: site
values: [canyon_blocked, canyon_los, cars_blocked, cars_los, munich_blocked, munich_los, room_blocked, room_los,
  square_blocked, square_los]
draws: 2
rate: {power: 1.0}
cases:
  usual: {}
  low_snr: {scenario: {inverse_noise_db: 0.0}}
  short_pilots: {scenario: {T: 128}}
  one_bit: {scenario: {phases: quantised, phase_bits: 1}}
  direct_path: {scenario: {direct_db: 10.0}}
  with_H_bar: {scenario: {give_H_bar: true}}
  dense: {scenario: {ris_spacing: 0.25, bs_shape: [8, 4]}}
  ris_4x4: {scenario: {ris_shape: [4, 4], T: 64}}
  ris_16x16: {scenario: {ris_shape: [16, 16], T: 512}}
  ris_32x32: {scenario: {ris_shape: [32, 32], T: 1024}, estimators: [joint, general]}
  ofdm: {scenario: {subcarriers: 64, T: 32, inverse_noise_db: 10.0}, estimators: [joint, general, wideband_omp]}
  faults:
    scenario: {offset_turns: 0.3, phase_noise_deg: 0.5, interference_db: -5.0, interferers: 1, dc_offset_db: -15.0,
      burst_share: 0.01, lost_share: 0.02, gain_error_deg: 10.0}
    estimators: [joint, general, not_mended]
  near_field:
    scenario: {ris_shape: [128, 1], M: 16, K: 4, T: 192, carrier_hz: 28.0e9, user_distance_m: 8.0}
    estimators: [joint, general, somp, polar_omp]
