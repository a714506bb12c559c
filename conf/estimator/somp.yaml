# Compressed sensing of the cascade, by simultaneous orthogonal matching pursuit.
_target_: risnet.baselines.SimultaneousOMP
atoms: null                # the most waves for all users together; null is T / 2
grid_ratio: 2.0
