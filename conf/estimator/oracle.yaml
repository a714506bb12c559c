# GAMP for G given the true H_RB.
_target_: risnet.baselines.Oracle
layers: 500
tol: 1.0e-4
grid_ratio: 2.0
