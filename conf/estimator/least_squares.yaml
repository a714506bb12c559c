# Least squares of each user's whole cascade.
defaults:
  - lmmse
  - _self_
least_squares: true
