"""Readers and writers of users' files."""

from torchfp.io.conflict import conflicting_rows
from torchfp.io.errors import FileFormatError, FileFormatWarning
from torchfp.io.examples import LabelledData
from torchfp.io.images import read_image
from torchfp.io.labelled import read_labelled
from torchfp.io.matrices import read_matrix, read_named_matrix
from torchfp.io.model_file import read_classifier
from torchfp.io.problems import read_problem, read_program_data
from torchfp.io.program import ProgramData
from torchfp.io.road_network import RoadNetwork
from torchfp.io.solutions import write_solution
from torchfp.io.tntp import read_tntp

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
