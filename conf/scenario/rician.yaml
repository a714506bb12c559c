# The clustered Rician model of the paper's Section VI-B, as in its Fig. 8.
defaults:
  - /radio@_here_
  - _self_
_target_: risnet.RicianScenario
M: 60
K: 20
T: 35
ris_shape: [4, 4]
inverse_noise_db: 95.0     # -10 log10(noise variance); inf for none
kappa: 9.0
slow_clusters: 20
fast_clusters: 1
user_clusters: 1
subpaths: 10
spread_deg: 10.0
normalisation: per_user    # or joint
power_spread_db: 0.0       # between the strongest and the weakest user
phases: constant           # or random, dft, quantised, on_off
phase_bits: 2
rounds: false              # each pattern is held while the users send K orthogonal pilots
bs_shape: null             # (M1, M2) of a planar base station; null is a line
bs_spacing: 0.5            # in wavelengths; one value, or [horizontal,vertical]
ris_spacing: 0.5
direct_db: null            # a direct path this much stronger than the reflection, and not given
give_H_bar: true           # false needs phases that vary
sequence: null             # site: draws share one H_bar; motion: and the same users, who move
block_s: 0.01              # seconds from one such draw to the next
reference_gain_db: -20.0
bs_distance: 50.0
bs_exponent: 2.0
user_distance_min: 10.0
user_distance_max: 12.0
user_exponent: 2.6
doppler_hz: 20.0           # a moving user's speed over the wavelength
subcarriers: null          # so many make it wideband; or a list of their offsets in Hz
bandwidth_hz: 40.0e6
carrier_hz: null           # adds beam squint
near_field: false          # spherical waves at the surface; needs carrier_hz
user_distance_m: null      # those too, with each user's strongest path from this far
comb: 1                    # each user sends on every so many-th subcarrier
delay_spread_ns: 50.0
