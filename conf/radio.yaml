# The faults that a physical scenario can draw (docs/faults.md).
offset_turns: 0.0          # each user's frequency offset is within so many turns a block
phase_noise_deg: 0.0       # the receiver's phase walks by this much in each slot
phase_jumps: false         # and starts anew in each draw
interference_db: null      # above the reflection
interferers: 2
dc_offset_db: null         # above the reflection
burst_share: 0.0           # of the slots
lost_share: 0.0
amplitude_dip: 0.0         # by which an element's amplitude falls at its worst phase; below 1
state_error_deg: 0.0       # of each of the 2^phase_bits states
gain_error_deg: 0.0        # fixed, at each element and antenna
dead_share: 0.0            # of the elements and antennas
