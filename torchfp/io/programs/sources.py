"""From a path, or a mapping of arrays, to a linear or quadratic program."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfp.io.arrays import matlab, numpy_files
from torchfp.io.arrays.matrices import MATRIX_SUFFIXES, load_matrix
from torchfp.io.errors import FilePath, naming
from torchfp.io.programs.data import ProgramData
from torchfp.io.programs.mps import read_mps
from torchfp.io.programs.named_arrays import ARRAY_NAMES, assemble
from torchfp.io.source import first_bytes, format_suffix, read_utf8
from torchfp.io.tables.options import TextOptions
from torchfp.problems import QuadraticProgram

Source = FilePath | Mapping[str, Any]


def read_problem(path: Source, **options: Any) -> QuadraticProgram:
    """Read a linear or quadratic program. Its constraints are `[Slabs, Box]`.

    Args:
        path: An MPS or QPS file; a .npz or .mat file with arrays named P, q, A, l, u and so on; a folder with a file
            for each such array; or a mapping from those names to files, arrays or pandas frames. Rows and columns
            that have names are matched by them.
        options: `encoding`, `delimiter`, `decimal`, `header` and `row_labels`, as for `torchfp.io.read_matrix`.

    Raises:
        FileFormatError: A `ValueError` that names the file, and the line or entry at fault.
    """
    data = read_program_data(path, **options)
    with naming(_title(path)):
        return data.to_problem()


def read_program_data(path: Source, **options: Any) -> ProgramData:
    """The NumPy and SciPy arrays of a linear or quadratic program. `path` and `options` are those of `read_problem`."""
    return load_program(path, TextOptions(**options))


def load_program(path: Source, text: TextOptions) -> ProgramData:
    with naming(_title(path)) as file:
        if isinstance(path, Mapping):
            if unknown := [name for name in path if name not in ARRAY_NAMES]:
                raise ValueError(f"{unknown[0]!r} is not one of {', '.join(ARRAY_NAMES)}")
            arrays = _load_each(path, text)
        elif file.is_dir():
            arrays = _load_each(_files_in(file), text)
        else:
            suffix, start = format_suffix(file), first_bytes(file)
            if suffix == ".npz":
                arrays = numpy_files.read_npz(file, ARRAY_NAMES)
            elif suffix == ".mat" or start.startswith(matlab.MAT_MAGIC):
                arrays = matlab.read_mat(file, ARRAY_NAMES)
            elif suffix in MATRIX_SUFFIXES and suffix != ".txt":
                raise ValueError(
                    f"one matrix is not a problem; give the folder that holds P{suffix}, q{suffix}, "
                    f"A{suffix}, l{suffix} and u{suffix}, or those of them that you have"
                )
            elif suffix == ".lp":
                raise ValueError("the LP format is not read; export the model as MPS")
            else:
                return read_mps(file, text.encoding)
        return assemble(arrays)


def _title(source: Source) -> FilePath:
    return "the problem's arrays" if isinstance(source, Mapping) else source


def _files_in(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        name = file.name.partition(".")[0]
        if name and format_suffix(file) in MATRIX_SUFFIXES:
            if name in files and name in ARRAY_NAMES:
                raise ValueError(f"{files[name].name} and {file.name} both hold {name}; keep one")
            files[name] = file
    return files


def _load_each(sources: Mapping[str, Any], options: TextOptions) -> dict[str, Any]:
    arrays = {name: source for name, source in sources.items() if source is not None}
    for name, source in arrays.items():
        if name == "names" and isinstance(source, str | os.PathLike):
            with naming(source) as file:
                lines = read_utf8(file, options.encoding).decode().splitlines()
            arrays[name] = [line.strip() for line in lines if line.strip()]
        elif name in ARRAY_NAMES and isinstance(source, str | os.PathLike):
            arrays[name] = load_matrix(source, options)
    return arrays
