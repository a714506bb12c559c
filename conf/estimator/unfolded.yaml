# A trained estimator.
_target_: risnet.load_checkpoint
checkpoint: null           # a file, or shipped weights such as general (docs/training.md); null is rician
compile: false             # for message passing: true, or cuda_graphs
chunk: null
mend: null                 # for the joint estimator: false leaves the faults of a radio alone
module: null               # to import first, if the estimator is your own
