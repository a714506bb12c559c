# GAMP for G with the fast part ignored, then GAMP for S.
_target_: risnet.baselines.ConcatenatedLR
layers: 500
tol: 1.0e-4
grid_ratio: 2.0
