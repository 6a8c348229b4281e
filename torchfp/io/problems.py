"""From a path to a problem."""

from pathlib import Path
from typing import TYPE_CHECKING

from torchfp.io.errors import FilePath, naming
from torchfp.io.mps import read_mps
from torchfp.io.program import ProgramData

if TYPE_CHECKING:
    from torchfp.problems import QuadraticProgram


def read_program_data(path: FilePath, *, encoding: str | None = None) -> ProgramData:
    """The arrays of a linear or quadratic program."""
    with naming(path):
        return read_mps(Path(path).expanduser(), encoding)


def read_problem(path: FilePath, *, encoding: str | None = None) -> "QuadraticProgram":
    """Read a linear or quadratic program."""
    with naming(path):
        return read_program_data(path, encoding=encoding).to_problem()
