# LMMSE of each user's whole cascade, under a white prior.
_target_: risnet.baselines.CascadeLMMSE
least_squares: false
