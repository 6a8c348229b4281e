# The subgradient-type extrapolation cyclic method (Promsinchai and Nimana 2022).
_target_: torchfp.SECM
mu: 1.0
alpha: {scale: 0.5, exponent: 0.4}
step: {scale: 0.9, exponent: 0.6}
extrapolate: true  # false: Thuy and Hai's method
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
