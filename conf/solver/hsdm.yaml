# Yamada's hybrid steepest descent method.
_target_: torchfp.HSDM
mu: 1.0
beta: {scale: 1.0, exponent: 0.5}
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
