"""Readers and writers of users' files."""

from torchfp.io.errors import FileFormatError, FileFormatWarning
from torchfp.io.labelled import LabelledData, read_labelled
from torchfp.io.matrices import read_matrix
from torchfp.io.problems import read_problem, read_program_data
from torchfp.io.program import ProgramData
from torchfp.io.solutions import write_solution

__all__ = [
    "FileFormatError",
    "FileFormatWarning",
    "LabelledData",
    "ProgramData",
    "read_labelled",
    "read_matrix",
    "read_problem",
    "read_program_data",
    "write_solution",
]
