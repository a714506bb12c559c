# Cluster priors, with the fast part integrated out. Takes phases and predicts its own error.
_target_: risnet.Structured
layers: 20
tol: 0.15                  # of the predicted error; 0 runs all layers
max_clusters: 3            # per user
learnable: false
oracle: false
lean: false                # a cheaper layer in complex64, meant to be trained
chunk: null
