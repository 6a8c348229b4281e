# For few variables, or few constraints that matter. It needs no tuning, and checks its answer.
_target_: torchfp.ActiveCuts
inner: auto  # or the method to try first: active_set, coordinate, interior or newton
