# A trained estimator.
_target_: risnet.load_checkpoint
checkpoint: null           # null is the shipped weights for the Rician scenario
compile: false
chunk: null
