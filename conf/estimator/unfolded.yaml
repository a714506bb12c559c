# A trained estimator.
_target_: risnet.load_checkpoint
checkpoint: null           # a file; null is the shipped Rician weights, and rician_fast a shallower set
compile: false
chunk: null
module: null               # to import first, if the estimator is your own
