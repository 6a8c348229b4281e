# The projected gradient method. A constant step below 2η/L² is faster where those are known.
_target_: torchfp.PGM
step: {scale: 1.0, exponent: 0.5}
stop: null  # or any of stop.step, stop.relative_step, and stop.distance with stop.solution
