# Channels from a ray tracer's path table (docs/scenarios.md).
defaults:
  - /radio@_here_
  - _self_
_target_: risnet.ray_traced_scenario
path: ???
M: 32
K: 20
T: 120
ris_shape: [4, 4]
inverse_noise_db: 180.0
phases: random             # or constant, dft, quantised, on_off
phase_bits: 2
rounds: false              # each pattern is held while the users send K orthogonal pilots
bs_shape: null             # (M1, M2) of a planar base station; null is a line
bs_spacing: 0.5            # in wavelengths; one value, or [horizontal,vertical]
ris_spacing: 0.5
direct_db: null            # a direct path this much stronger than the reflection, and not given
give_H_bar: true           # false needs phases that vary
sequence: null             # site: draws share one H_bar; motion: and the same users, who move
block_s: 0.01              # seconds from one such draw to the next
fast_paths: null           # BS-RIS paths that vary, counted from 1; null follows the column `fast`
bs_azimuth_deg: 0.0        # where the base station's broadside points
ris_azimuth_deg: 0.0       # where the surface's normal points
subcarriers: null          # so many make it wideband; or a list of their offsets in Hz
bandwidth_hz: 40.0e6
carrier_hz: null           # adds beam squint
near_field: false          # spherical waves at the surface, from the column distance_m; needs carrier_hz
user_distance_m: null      # those too, with each user's strongest path from this far
comb: 1                    # each user sends on every so many-th subcarrier
delay_spread_ns: 50.0
