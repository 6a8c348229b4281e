# @package _global_
# Abbas and Iqbal (2020), Example 4.2.
defaults:
  - override /solver: inertial_tseng
  - override /problem: common_solution

solver:
  alpha: 0.5
  gamma: 0.25
  inertia_map: {_target_: torchfp.experiments.common_solution.inertia_map, name: sin}
  previous: 0.1
  stop: {distance: 1.0e-10}
