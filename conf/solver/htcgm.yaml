# Iiduka's hybrid three-term conjugate gradient method.
_target_: torchfp.HTCGM
mu: 1.0
beta: {scale: 1.0, exponent: 0.5}
phi: {scale: 1.0, exponent: 0.1}
phi2: {scale: 1.0, exponent: 0.1}
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
