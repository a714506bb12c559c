# The true channels of a file, under fresh noise: a problem file, or H_RB, H_UR and ris_shape alone.
defaults:
  - /radio@_here_
  - _self_
_target_: risnet.file_scenario
path: ???
inverse_noise_db: null     # with pilots of unit power; null keeps the file's SNR, or is 15 dB per entry
give_H_bar: true           # false withholds the file's H_bar
names: {}                  # your own variables, as in scenario.names.Y=rx
axes: {}                   # their layout, as in scenario.axes.H_RB=LMB
states: null               # what the numbers in the file's phases stand for
ris_shape: null            # replaces the file's
T: null                    # with any of these three, or no Y, the scenario draws the pilots; null is the file's, or K L
phases: null               # random unless set: constant, dft, quantised, on_off
rounds: false              # each pattern is held while the users send K orthogonal pilots
phase_bits: 2
