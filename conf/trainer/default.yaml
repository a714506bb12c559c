# Passed to lightning.Trainer. Any other of its arguments can be set too.
max_steps: 400
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
val_check_interval: 50
log_every_n_steps: 10
gradient_clip_val: 1.0
enable_progress_bar: true
