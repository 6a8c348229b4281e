"""Predict the rows of a file with the classifier of a run folder: `torchfp predict RUN FILE`."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

BAD_INPUT = 2
DEFAULT_OUTPUT = Path("predictions.csv")
SHOWN_ROWS = 12  # enough to see that the file was read as meant


def main(arguments: Sequence[str] | None = None, prog: str = "python -m torchfp.predict") -> int:
    options = _parser(prog).parse_args(arguments)
    from torchfp.app import console  # after parsing, so that --help need not wait for torch
    from torchfp.app.errors import BAD_INPUT_ERRORS, explain

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label need not fit the console's code page
    try:
        with console.short_warnings():
            _predict(options)
    except BAD_INPUT_ERRORS as error:
        print(f"error: {explain(error.with_traceback(None))}", file=sys.stderr)
        return BAD_INPUT
    return 0


def _parser(prog: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=prog, description="Predict with the classifier of a run of problem=svm.")
    parser.add_argument("run", type=Path, help="the run folder")
    parser.add_argument("file", type=Path, help="a table or an svmlight file, with or without labels")
    parser.add_argument("--output", type=Path, help=f"the file to write or replace; by default a new {DEFAULT_OUTPUT}")
    parser.add_argument("--missing", choices=("error", "drop", "mean", "median"), help="by default as in training")
    parser.add_argument("--encoding")
    parser.add_argument("--delimiter", help="a character, or comma, semicolon, tab, space, pipe")
    parser.add_argument("--decimal", choices=("point", "comma"))
    parser.add_argument("--header", choices=("true", "false"), type=str.lower)
    parser.add_argument("--row-labels", choices=("true", "false"), type=str.lower)
    return parser


def _predict(options: argparse.Namespace) -> None:
    from torchfp.app import console
    from torchfp.app.run_folder import write_table
    from torchfp.experiments.base import Table
    from torchfp.experiments.reading import MARKS
    from torchfp.io import read_classifier

    output = _output(options)
    classifier = read_classifier(options.run)
    truth = {"true": True, "false": False}
    predictions = classifier.predict(
        options.file,
        missing=options.missing,
        encoding=options.encoding,
        delimiter=MARKS.get(options.delimiter, options.delimiter),
        decimal=MARKS.get(options.decimal),
        header=truth.get(options.header),
        row_labels=truth.get(options.row_labels),
    )
    table = Table(*predictions.table())
    write_table(output, table)
    print(console.format_table(table, SHOWN_ROWS))
    if hits := classifier.hits(predictions):
        print(f"\naccuracy {sum(hits) / len(hits):.6g} on {len(hits):,} labelled rows")
    print(f"\nwrote {output}")


def _output(options: argparse.Namespace) -> Path:
    output = (options.output or DEFAULT_OUTPUT).expanduser()
    if not options.file.expanduser().is_file():
        raise FileNotFoundError(f"there is no file {options.file}")
    if not output.parent.is_dir() or output.is_dir():
        raise FileNotFoundError(f"--output must name a file in a folder that exists, not {output}")
    if output.exists() and output.samefile(options.file.expanduser()):
        raise ValueError(f"{output} is the file to predict; name another with --output")
    if output.exists() and options.output is None:
        raise FileExistsError(f"{output} exists; name another file with --output, or this one to replace it")
    return output


if __name__ == "__main__":
    sys.exit(main())
