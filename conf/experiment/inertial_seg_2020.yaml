# @package _global_
# Abbas and Iqbal (2020), Example 4.1. It has no solution unless problem.planted=true.
defaults:
  - override /solver: inertial_seg
  - override /problem: common_solution

problem:
  example: 1
solver:
  alpha: {_target_: torchfp.experiments.common_solution.OneOverK}
  gamma: 5.0
  inertia_map: {_target_: torchfp.experiments.common_solution.inertia_map, name: mean}
