# MESCoM-CGD (Rakjarungkiat and Nimana 2024). A schedule is a number, or scale / (k + 1)^exponent.
_target_: torchfp.MESCoM
mu: 1.9
beta: {scale: 0.5, exponent: 1.0}
phi: {scale: 0.1, exponent: 1.0}
relaxation: 1.0
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
