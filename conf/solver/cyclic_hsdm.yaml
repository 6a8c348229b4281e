# Yamada's hybrid steepest descent method with one constraint an iteration.
_target_: torchfp.CyclicHSDM
beta: {scale: 1.0, exponent: 1.0}
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
