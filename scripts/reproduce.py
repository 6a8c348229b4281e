"""The tables and figures of the four papers: python scripts/reproduce.py [2022-table-1 ...] [--full]"""

import sys

from torchfp.app.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["reproduce", *sys.argv[1:]]))
