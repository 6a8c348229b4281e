# For many variables and many active constraints. It takes only products, needs no tuning, and checks its answer.
_target_: torchfp.PrimalDual
newton: true  # finish with Newton steps where the run slows down
