"""The tables that the four papers print."""

import csv
from pathlib import Path
from typing import Any


def printed(name: str) -> list[dict[str, Any]]:
    """The rows of a table as its paper prints them."""

    def parse(cell: str) -> int | float | str:
        return int(cell) if cell.isdigit() else float(cell) if cell[0].isdigit() else cell

    lines = Path(__file__).with_name(f"{name}.csv").read_text("utf-8").splitlines()
    return [{key: parse(cell) for key, cell in row.items()} for row in csv.DictReader(lines)]
