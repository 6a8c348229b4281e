# A problem defined in a Python file of your own, which is run as code.
_target_: torchfp.experiments.custom.Custom
path: ???
args: {}  # passed to the file's problem(...) function
