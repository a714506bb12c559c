# Alternating least squares on DFT patterns (Wei, Huang and others).
_target_: risnet.baselines.Parafac
layers: 500
tol: 1.0e-5
