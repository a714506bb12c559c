# The posterior mean of a tiny angular problem, by quadrature.
_target_: risnet.baselines.ExactPosterior
points: 4096
