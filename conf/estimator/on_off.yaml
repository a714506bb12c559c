# One RIS element on at a time (Mishra and Johansson).
_target_: risnet.baselines.OnOff
