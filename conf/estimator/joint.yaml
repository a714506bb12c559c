# Both channels, the noise and a direct path from pilots alone. It uses H_bar if there is one.
_target_: risnet.Joint
layers: 30                 # the most
tol: 0.08                  # of the predicted error; 0 runs all layers
learnable: false
schedule: null             # for training: so many layers with two small networks, on all but small surfaces
closing: null              # for training: so many learnable last layers with a network, on any problem
chunk: null
mend: true                 # find and fit the faults of a real radio
