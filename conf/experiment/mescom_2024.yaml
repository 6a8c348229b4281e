# @package _global_
# Rakjarungkiat and Nimana (2024): the minimum-norm problem of Figure 1.
defaults:
  - override /solver: mescom
  - override /problem: min_norm

problem:
  rows: 200
  columns: 100
  box: null
solver:
  beta: {scale: 1.0, exponent: 1.0}
  phi: {scale: 1.0, exponent: 1.0}
  stop: {step: 1.0e-4}
