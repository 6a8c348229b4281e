# The inertial viscosity Tseng method (Abbas and Iqbal 2020).
_target_: torchfp.InertialTseng
step: 0.7
mu: 0.5
alpha: {scale: 1.0, exponent: 1.0}
gamma: {scale: 1.0, exponent: 2.0}
contraction: 0.25
beta: 0.5
stop: null  # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
