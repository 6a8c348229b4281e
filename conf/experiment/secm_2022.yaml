# @package _global_
# Promsinchai and Nimana (2022): the best settings, from the start that gives the counts of Table 5.
defaults:
  - override /solver: secm
  - override /problem: affine_equilibrium

problem:
  start: unit
solver:
  alpha: {scale: 0.2, exponent: 0.4}
  step: {scale: 0.1, exponent: 0.6}
  stop: {relative_step: 1.0e-6}
max_iter: 100000
