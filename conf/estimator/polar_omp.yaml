# Simultaneous orthogonal matching pursuit over directions and rings of distance, for the near field.
_target_: risnet.baselines.PolarOMP
atoms: null                # the most waves for all users together; null is T / 2
grid_ratio: 2.0
rings: null                # the far field included; null reaches four times the surface's longer side
