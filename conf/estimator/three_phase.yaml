# User 1's cascade, then the other users' ratios to it (Wang, Liu and Cui).
_target_: risnet.baselines.ThreePhase
