# @package _global_
# The cascade against the strength of each fault, with and without mending (docs/faults.md).
defaults:
  - override /scenario: traced
  - _self_
name: faults
give_noise: false
methods:
  not_mended: {_target_: risnet.Joint, mend: false}
estimators: [joint, not_mended]
draws: 10
cases:
  frequency_offsets: {parameter: offset_turns, values: [0.0, 0.1, 0.5, 1.0]}
  phase_noise: {parameter: phase_noise_deg, values: [0.5, 2.0, 5.0]}
  two_interferers: {parameter: interference_db, values: [-20.0, -10.0, 0.0]}
  DC_offset: {parameter: dc_offset_db, values: [-20.0, -10.0, 0.0]}
  bursts: {parameter: burst_share, values: [0.01, 0.04, 0.1]}
  lost_slots: {parameter: lost_share, values: [0.02, 0.1, 0.2]}
  lossy_elements: {parameter: amplitude_dip, values: [0.2, 0.5, 0.8]}
  uneven_two_bit_states: {scenario: {phases: quantised}, parameter: state_error_deg, values: [5.0, 15.0, 25.0]}
  fixed_gains: {parameter: gain_error_deg, values: [10.0, 30.0, 60.0]}
