# Three polluters share the limits at two monitoring stations.
_target_: torchfp.experiments.games.RiverBasin
limits: [100.0, 100.0]
