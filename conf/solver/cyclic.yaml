# Kaczmarz's method and the cyclic cutter method, for feasibility problems.
_target_: torchfp.CyclicCutter
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
