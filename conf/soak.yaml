problems: 20000            # about 20 minutes on one core
seed: 0
device: auto               # cpu, cuda, cuda:1; auto takes CUDA if there is one
