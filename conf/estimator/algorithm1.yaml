# Algorithm 1 of the paper.
_target_: risnet.MessagePassing
layers: 2000               # the most iterations
tol: 1.0e-4                # 0 runs all layers
damping: adaptive          # or a constant step in (0, 1]
restarts: 1                # random starts, chosen by cost
seed: 0
lambda_S: null             # the priors; null takes the file's, or else the paper's
lambda_G: null
tau_S: null
tau_G: null
kappa: null                # the Rician factor, which sets the scale of H_RB; null is 9
learn_priors: false        # by EM, per draw
grid_ratio: 2.0            # oversampling of the angular grids
learnable: false
learn_gains: true          # with learnable: more than the damping steps
compile: false             # about a minute once, then about twice as fast; cuda_graphs with tol=0
chunk: null                # draws iterated together
