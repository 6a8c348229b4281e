"""Readers and writers of users' files."""

from torchfp.io.arrays.matrices import read_matrix, read_named_matrix
from torchfp.io.conflict import conflicting_rows
from torchfp.io.csv_output import write_solution
from torchfp.io.errors import FileFormatError, FileFormatWarning
from torchfp.io.images import read_image
from torchfp.io.learning.examples import LabelledData
from torchfp.io.learning.labelled import read_labelled
from torchfp.io.learning.model_file import read_classifier
from torchfp.io.programs.data import ProgramData
from torchfp.io.programs.sources import read_problem, read_program_data
from torchfp.io.roads.network import RoadNetwork
from torchfp.io.roads.tntp import read_tntp

__all__ = [
    "FileFormatError",
    "FileFormatWarning",
    "LabelledData",
    "ProgramData",
    "RoadNetwork",
    "conflicting_rows",
    "read_classifier",
    "read_image",
    "read_labelled",
    "read_matrix",
    "read_named_matrix",
    "read_problem",
    "read_program_data",
    "read_tntp",
    "write_solution",
]
