# The true channels, pilots and phases of a problem file, with fresh noise.
_target_: risnet.file_scenario
path: ???
inverse_noise_db: null     # null is the file's noise
