"""`torchfp reproduce`: run the papers' experiments, and write a CSV file and a plot for each."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import torchfp as fp
from torchfp.app import console, run_folder
from torchfp.app.hints import suggest
from torchfp.app.process import say
from torchfp.app.reproduce import escom_2021, inertial_2020, mescom_2024, secm_2022
from torchfp.app.reproduce.base import Recipe, Scale
from torchfp.app.torchrun import new_run_id
from torchfp.experiments.base import Setup, Table, require
from torchfp.experiments.min_norm import MinNorm

LONGEST_TABLE = 60  # as in the papers; a longer one is a curve, of which the start is shown


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchfp reproduce", description="Run the four papers' experiments.")
    add = parser.add_argument
    add("names", nargs="*", help="experiments such as 2022-table-1, or their beginnings such as 2021")
    add("--list", action="store_true", help="show the names, and run nothing")
    add("--full", action="store_true", help="the papers' sizes and ten repeats; far slower")
    add("--repeats", type=int, help="random instances to average over")
    add("--max-iter", type=int, help="cut every run short, for a look at the output")
    add("--seed", type=int, default=0)
    add("--out", type=Path, help="the folder for the results; by default a new one under runs/")
    return parser


def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    for name, least in (("repeats", 1), ("max_iter", 1), ("seed", 0)):
        value = getattr(options, name)
        require(value is None or value >= least, f"--{name.replace('_', '-')}", f"at least {least}", value)
    chosen = _choose(
        inertial_2020.RECIPES | escom_2021.RECIPES | secm_2022.RECIPES | mescom_2024.RECIPES, options.names
    )
    if options.list:
        say("\n".join(chosen))
        return
    folder = options.out or Path("runs", f"{new_run_id()}_reproduce")
    folder.mkdir(parents=True, exist_ok=True)
    with console.kernel_clock() as clock:
        scale = Scale(clock, options.full, options.repeats, options.max_iter, options.seed)
        scale.solve(MinNorm().load(Setup()).load_case(0).build(), None, fp.ESCoM(), 2)  # a first solve is slower
        for name, recipe in chosen.items():
            say(f"\n{name}")
            # The papers' own settings break some hypotheses.
            with warnings.catch_warnings(action="ignore", category=fp.HypothesisWarning):
                table = Table.of_rows(rows := list(recipe.rows(scale)))
            run_folder.write_table(folder / f"{name}.csv", table)
            run_folder.write_figure(folder / f"{name}.png", partial(recipe.chart.draw, rows))
            console.show_table(table, LONGEST_TABLE if len(rows) <= LONGEST_TABLE else console.SHOWN_ROWS)
            say(recipe.note)
    say(f"\nresults in {folder}")


def _choose(recipes: Mapping[str, Recipe], names: Sequence[str]) -> dict[str, Recipe]:
    for name in names:
        if not any(each.startswith(name) for each in recipes):
            raise ValueError(f"there is no experiment {name}; {suggest(name, recipes)}")
    return {name: recipe for name, recipe in recipes.items() if not names or name.startswith(tuple(names))}
