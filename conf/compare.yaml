defaults:
  - config
  - _self_

# Each entry is a solver= choice or MODULE.CLASS, and then any settings: 'mescom mu=1.0 order=shuffled'
solvers: [active_cuts, mescom, escom, secm]

hydra:
  run:
    dir: runs/${run_id:}_${hydra.runtime.choices.problem}_compare
  help:
    template: |
      torchfp compare: several solvers on one problem, by their distance from the default solver's answer.

        torchfp compare problem=projection solvers=[mescom,escom,secm] max_iter=2000
        torchfp compare problem=cournot "solvers=[tseng,'tseng step=2',mine.MyMethod]"

      Choices:

      $APP_CONFIG_GROUPS
      Keys:

      $CONFIG
