output: outputs/demo.png
draws: 8
seed: 0
device: auto
