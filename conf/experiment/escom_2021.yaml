# @package _global_
# Prangprakhon and Nimana (2021): the best settings, from Table 2.
defaults:
  - override /solver: escom
  - override /problem: min_norm

solver:
  mu: 1.0e-4
  beta: {scale: 1.0, exponent: 0.01}
  phi: {scale: 1.0, exponent: 0.1}
  relaxation: 1.2
  stop: {distance: 1.0e-6}
