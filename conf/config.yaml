defaults:
  - _self_
  - solver: auto
  - problem: mnist_svm
  - experiment: null
  - override hydra/job_logging: none

tol: 1.0e-6
max_iter: null    # null: the problem's protocol if it has one, else the solver's own limit
time_limit: null  # seconds of solving, shared by all folds
device: cpu
dtype: float64
seed: 0
log_every: null   # iterations between TensorBoard points; null: as often as costs little
plots: true
reference: false  # true: also log the distance from the default solver's answer
verify: false     # true: also measure how far the last iterate is from a solution
explain: false    # true: first print how the problem is read
checkpoint_every: 60  # seconds; null: no checkpoints
resume: null          # a run folder to go on from
sweep_metric: objective  # what a sweeper such as Optuna optimises: a figure or metric of result.json
python_path: []          # more folders in which a _target_ may live

hydra:
  output_subdir: null
  run:
    dir: runs/${run_id:}_${hydra.runtime.choices.problem}_${hydra.runtime.choices.solver}
  sweep:
    dir: runs/${run_id:}_sweep
    subdir: ${hydra.job.num}
  job:
    name: torchfp
    chdir: false
  help:
    template: |
      torchfp: convex optimization, variational inequalities and equilibria over very many constraints.

      Usage: torchfp [solver=NAME] [problem=NAME] [KEY=VALUE ...]

        torchfp solver=mescom problem=mnist_svm         train the MNIST SVM with MESCoM-CGD
        torchfp problem=projection problem.rows=50000   change a setting
        torchfp problem=custom problem.path=mine.py     solve a problem of your own
        torchfp -m solver=mescom solver.mu=1.0,1.9      sweep over values
        torchfp solver=mescom problem=cournot --help    list the keys of these choices
        torchfp --config-dir DIR solver=mine            also look in DIR/solver and DIR/problem
        torchfp resume=runs/FOLDER                      go on with a run that was stopped
        torchrun --nproc-per-node 2 --no-python torchfp split the constraints over two ranks
        torchfp predict runs/FOLDER new.csv             predict with a classifier of problem=svm
        torchfp experiment=escom_2021                   a paper's problem with its settings
        torchfp compare solvers=[mescom,escom]          compare solvers by their true error
        torchfp reproduce                               run the papers' tables and figures
        tensorboard --logdir runs                       look at the runs

      Choices:

      $APP_CONFIG_GROUPS
      Keys:

      $CONFIG
      Environment: TORCHFP_DATA names the data folder; TORCHFP_OFFLINE=1 forbids downloads.
      --version shows the version, and --hydra-help lists the other flags.
