# Cegielski and Nimana's method, for feasibility problems: ECCM, then the last constraint again.
_target_: torchfp.MECSPM
relaxation: 1.0
order: cyclic  # shuffled, simultaneous (with weights) or strings (with strings and weights)
seed: ${seed}
stop: null     # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
