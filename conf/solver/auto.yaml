# The default: it chooses between active_cuts and primal_dual, needs no tuning, and checks its answer.
_target_: torchfp.Auto
inner: auto  # as for active_cuts; any other value chooses that engine
