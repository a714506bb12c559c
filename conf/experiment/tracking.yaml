# @package _global_
# The error against the block's number at sites with moving users: tracked, and from each block alone.
name: tracking
scenario:
  M: 32
  K: 8
  T: 80
  ris_shape: [8, 8]
  slow_clusters: 2
  subpaths: 3
  user_clusters: 2
  kappa: 300.0
  phases: random
  give_H_bar: false
  sequence: motion
blocks: 30
draws: 8
