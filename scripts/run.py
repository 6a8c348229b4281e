"""The `torchfp` command, from a checkout: python scripts/run.py solver=mescom problem=mnist_svm"""

from torchfp.app.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
