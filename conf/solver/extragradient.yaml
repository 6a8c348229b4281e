# Korpelevich's extragradient method.
_target_: torchfp.Extragradient
step: 0.6
mu: 0.5
adaptive: true  # false: the step stays fixed
stop: null  # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
