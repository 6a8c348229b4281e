"""`torchfp predict RUN FILE`: predict the rows of a file with the classifier of a run folder."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torchfp.app import console
from torchfp.app.process import say
from torchfp.app.run_folder import write_table
from torchfp.experiments.base import Table
from torchfp.io import read_classifier

DEFAULT_OUTPUT = Path("predictions.csv")


def main(arguments: Sequence[str]) -> None:
    options = vars(_parser().parse_args(arguments))
    run, file, named_output = map(options.pop, ("run", "file", "output"))
    output = _output(file, named_output)
    spelt = {"true": True, "false": False}
    with console.short_warnings():
        classifier = read_classifier(run)
        predictions = classifier.predict(file, **{name: spelt.get(value, value) for name, value in options.items()})
    table = Table.of(predictions.columns())
    write_table(output, table)
    console.show_table(table)
    if hits := classifier.hits(predictions):
        say(f"\naccuracy {sum(hits) / len(hits):.6g} on {len(hits):,} labelled rows")
    say(f"\nwrote {output}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchfp predict", description="Predict with the classifier of problem=svm.")
    add = parser.add_argument
    add("run", type=Path, help="the run folder")
    add("file", type=Path, help="a table or an svmlight file, with or without labels")
    add("--output", type=Path, help=f"the file to write or replace; by default a new {DEFAULT_OUTPUT}")
    add("--missing", choices=("error", "drop", "mean", "median"), help="by default as in training")
    add("--encoding")
    add("--delimiter", help="a character, or comma, semicolon, tab, space, pipe")
    add("--decimal", choices=("point", "comma"))
    for flag in "--header", "--row-labels":
        add(flag, choices=("true", "false"), type=str.lower)
    return parser


def _output(file: Path, named: Path | None) -> Path:
    """Where to write. Only a file that the user `named` may be replaced, and never the input."""
    output = (named or DEFAULT_OUTPUT).expanduser()
    if not file.expanduser().is_file():
        raise FileNotFoundError(f"there is no file {file}")
    if not output.parent.is_dir() or output.is_dir():
        raise FileNotFoundError(f"--output must name a file in a folder that exists, not {output}")
    if output.exists() and output.samefile(file.expanduser()):
        raise ValueError(f"{output} is the file to predict; name another with --output")
    if output.exists() and named is None:
        raise FileExistsError(f"{output} exists; name another file with --output, or this one to replace it")
    return output
