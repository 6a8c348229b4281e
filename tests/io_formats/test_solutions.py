import csv
import os

import pytest
import torch

from torchfp.io import write_solution


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "value"]
    return [(name, float(value)) for name, value in rows]


def test_names_and_every_digit_survive(tmp_path):
    names = ["C------1", "DEDO3 11", 'a,"b"', "größe", "two\nlines", "17", "x(1)", "E1", "market1"]
    x = torch.randn(len(names), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    write_solution(tmp_path / "x.csv", x.requires_grad_(), names)
    assert rows_of(tmp_path / "x.csv") == list(zip(names, x.tolist(), strict=True))


def test_names_that_a_spreadsheet_would_interpret_are_escaped(tmp_path):
    names = ["=1+1", "+A1", "-x", "@SUM(A1)", "\t=1", "007", "1E5", "1.50", "1-2", "MAR1", "2-Sep", "TRUE", "'a"]
    names += ["1234567890123456"]
    write_solution(tmp_path / "x.csv", range(len(names)), names)
    assert [name for name, _ in rows_of(tmp_path / "x.csv")] == ["'" + name for name in names]


def test_entries_without_names_are_indexed(tmp_path):
    write_solution(tmp_path / "x.csv", torch.tensor([[1.0], [2.0]]))
    assert rows_of(tmp_path / "x.csv") == [("x[0, 0]", 1), ("x[1, 0]", 2)]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path = tmp_path / "x.csv"
    write_solution(path, [1.0], ["a"])
    with pytest.raises(ValueError, match="names has 1 entries, but x has 2"):
        write_solution(path, [1.0, 2.0], ["a"])
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_solution(path, [2.0], ["a"])
    assert (rows_of(path), list(tmp_path.iterdir())) == ([("a", 1)], [path])
