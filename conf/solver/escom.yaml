# ESCoM-CGD (Prangprakhon and Nimana 2021), with the settings of its Figure 1.
_target_: torchfp.ESCoM
mu: 1.0
beta: {scale: 1.0, exponent: 0.5}
phi: {scale: 1.0, exponent: 0.1}
relaxation: 0.7
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
