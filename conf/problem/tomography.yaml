# An image from a few noisy scans of it.
_target_: torchfp.experiments.tomography.Tomography
size: 128    # pixels along the longer side; null: as many as your image has
views: 60
image: null  # your own picture, in place of the phantom
noise: 0.5   # the deviation on each ray
weight: 2.0  # of the total variation, in the form penalty
form: null   # penalty, slabs, least_norm or feasibility; null: the one that suits the solver
