"""Readers and writers of users' files."""

from torchfp.io.errors import FileFormatError, FileFormatWarning
from torchfp.io.problems import read_problem, read_program_data
from torchfp.io.program import ProgramData

__all__ = ["FileFormatError", "FileFormatWarning", "ProgramData", "read_problem", "read_program_data"]
