# The user equilibrium of a road network.
_target_: torchfp.experiments.traffic.Traffic
# A generated city.
origins: 20
links: 300
congestion: 0.5  # the time lost in delays, as a share of the time on empty roads
# Or your own TNTP files.
path: null             # NAME_net.tntp
trips_path: null       # null: NAME_trips.tntp beside it
toll_factor: null      # time for a unit of toll; null: as in the files, or 0
distance_factor: null  # the same for a unit of length
unreachable: error     # drop: leave out the trips that have no path
encoding: null
