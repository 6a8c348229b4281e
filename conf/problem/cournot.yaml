# The Nash equilibrium of firms that choose their outputs.
_target_: torchfp.experiments.games.Cournot
firms: 5        # 5: the classic market; any other number generates one
capacity: null  # a limit on the total output
