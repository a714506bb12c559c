# @package _global_
# Users who walk at the ray-traced sites: tracked, and from each block alone (docs/benchmark.md).
defaults:
  - override /scenario: traced
  - _self_
name: benchmark_tracking
scenario: {T: 64, sequence: motion}
blocks: 30
draws: 10
