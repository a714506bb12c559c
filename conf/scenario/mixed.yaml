# A broad family: each draw is a specular, clustered, sparse or rich site. Training also varies the sizes.
defaults:
  - /radio@_here_
  - _self_
_target_: risnet.MixedScenario
M: 32
K: 8
T: 256
ris_shape: [8, 8]
inverse_noise_db: 15.0     # here the SNR per entry
phases: random             # or dft, quantised, on_off
phase_bits: 2
rounds: false              # each pattern is held while the users send K orthogonal pilots
bs_shape: null             # (M1, M2) of a planar base station; null is a line
bs_spacing: 0.5            # in wavelengths; one value, or [horizontal,vertical]
ris_spacing: 0.5
direct_db: null            # a direct path this much stronger than the reflection, and not given
give_H_bar: false
every_case: false          # training also draws bands, small surfaces and uncalibrated arrays
sequence: null             # site: draws share one H_bar
block_s: 0.01
subcarriers: null          # so many make it wideband; or a list of their offsets in Hz
bandwidth_hz: 40.0e6
carrier_hz: null           # adds beam squint
near_field: false          # spherical waves at the surface, from 3 to 100 apertures away
user_distance_m: null      # those too, with each user's strongest path from this far
comb: 1                    # each user sends on every so many-th subcarrier
delay_spread_ns: 50.0
