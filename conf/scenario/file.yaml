# The true channels, pilots and phases of a problem file, with fresh noise.
_target_: risnet.file_scenario
path: ???
inverse_noise_db: null     # with the pilots scaled to unit power; null keeps the file's SNR
give_H_bar: true           # false withholds the file's H_bar
names: {}                  # your own variables, as in scenario.names.Y=rx
ris_shape: null            # replaces the file's
