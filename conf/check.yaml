device: auto
draws: 4                   # that are timed on the device; the first four are held against the CPU
compile: false             # true also tries torch.compile and CUDA graphs, which takes minutes
