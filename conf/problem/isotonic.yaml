# The non-decreasing sequence nearest to noisy observations.
_target_: torchfp.experiments.isotonic.Isotonic
size: 1000
noise: 0.3
