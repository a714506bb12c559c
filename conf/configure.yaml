input: ???                 # a result of risnet estimate, or any file with H_RB, H_UR and noise_var
output: null               # .npz or .mat; null is NAME_configuration in the current folder
power: 1.0                 # of the precoder, linear, in the units of the pilots squared
noise_var: null            # of all users; null is the file's, which is the pilots' noise
weights: null              # of the users' rates, such as [2,1,1]
bits: null                 # of each phase; null leaves the phases free
names: {}                  # your own variables, as in names.H_RB=G
axes: {}                   # their layout; the downlink's is axes.H_RB=LM axes.H_UR=KL axes.H_direct=KM
device: auto
