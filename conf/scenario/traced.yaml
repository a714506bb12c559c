# The ray-traced streets, squares and rooms that come with risnet (docs/benchmark.md).
defaults:
  - /radio@_here_
  - _self_
_target_: risnet.TracedScenario
site: null                 # such as munich_blocked; null takes all in turn
M: 32
K: 8                       # at most 24
T: 256
ris_shape: [8, 8]
inverse_noise_db: 15.0     # here the SNR per entry
phases: random             # or constant, dft, quantised, on_off
phase_bits: 2
rounds: false              # each pattern is held while the users send K orthogonal pilots
bs_shape: null             # (M1, M2) of a planar base station; null is a line
bs_spacing: 0.5            # in wavelengths; one value, or [horizontal,vertical]
ris_spacing: 0.5
direct_db: null            # the traced direct paths, this much stronger than the reflection, and not given
give_H_bar: false
sequence: null             # site: draws share one H_bar; motion: and the same users, who walk
block_s: 0.01              # seconds from one such draw to the next
subcarriers: null          # so many make it wideband; or a list of their offsets in Hz
bandwidth_hz: 40.0e6
carrier_hz: null           # adds beam squint
near_field: false          # spherical waves at the surface, at each site's own carrier
user_distance_m: null      # those too, with each user's strongest path from this far
comb: 1                    # each user sends on every so many-th subcarrier
delay_spread_ns: 50.0      # not used: the paths have their own
