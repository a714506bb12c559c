names: {}                  # your own variables, as in names.Y=rx names.phases=cfg.Theta
axes: {}                   # their layout, as in axes.Y=MTQ axes.phases=QL: B draws, F subcarriers, M antennas,
                           # K users, L elements, T slots, Q patterns, 2 real and imaginary parts
states: null               # phases holds the numbers of so many even states, or of these: [1,1j,-1,-1j]
ris_shape: null            # this and the next six replace the file's, as in ris_shape=[8,8]
noise_var: null
bs_shape: null
bs_spacing: null
ris_spacing: null
subcarriers: null          # the offsets from the carrier, which make the problem wideband
carrier: null
