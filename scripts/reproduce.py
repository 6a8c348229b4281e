"""The tables and figures of the four papers: python scripts/reproduce.py [2022-table-1 ...] [--full]"""

from torchfp.app.reproduce.command import main

if __name__ == "__main__":
    raise SystemExit(main())
