# Examples 4.1 and 4.2 of Abbas and Iqbal (2020), for solver=inertial_seg or inertial_tseng.
_target_: torchfp.experiments.common_solution.CommonSolutionExample
example: 2      # 1 has no solution unless it is planted
planted: false  # true: the solution is 1
