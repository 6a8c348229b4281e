# @package _global_
# Rakjarungkiat and Nimana (2024): the first row of Table 1.
defaults:
  - override /solver: mescom
  - override /problem: mnist_svm

max_iter: 50
