# The default solver: it needs no tuning, and checks its answer.
_target_: torchfp.ActiveCuts
