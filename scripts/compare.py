"""`torchfp compare`, from a checkout: python scripts/compare.py problem=projection solvers=[mescom,escom]"""

import sys

from torchfp.app.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["compare", *sys.argv[1:]]))
