"""The command line, parsed into the options that Hydra runs.

Hydra 1.3's own parser fails under Python 3.14, takes keys on only one side of a flag, and looks for a relative
--config-path inside this package. This one has the same flags.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

_SWITCHES = {
    "--help -h": "Show the choices and the keys",
    "--hydra-help": "Show this help",
    "--run -r": "Run one job, which is the default",
    "--multirun -m": "Run a job for each combination of values",
    "--resolve": "With --cfg or --help, resolve interpolations first",
    "--shell-completion -sc": "Install or Uninstall shell completion: -sc install=bash, or zsh or fish",
}


def config_folder() -> Path:
    """The folder of configs, which lies beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def hydra_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchfp", add_help=False)
    add = parser.add_argument
    add("overrides", nargs="*", type=_as_override, help="Settings as KEY=VALUE")
    for flags, meaning in _SWITCHES.items():
        add(*flags.split(), action="store_true", help=meaning)
    add("--cfg", "-c", choices=["job", "hydra", "all"], help="Show the config, and run nothing")
    add("--package", "-p", help="With --cfg, the part of the config to show")
    add("--config-path", "-cp", type=_as_folder, help="The folder of the config, such as a run folder")
    add("--config-name", "-cn", help="The name of the config in that folder")
    add("--config-dir", "-cd", help="A further folder of choices")
    topics = "all config defaults defaults-tree plugins searchpath"
    add("--info", "-i", nargs="?", const="all", choices=topics.split(), help="Show how Hydra is set up")
    return parser


def parse_options(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> argparse.Namespace:
    options, rest = parser.parse_known_intermixed_args(arguments)
    if rest:
        raise ValueError(f"there is no flag {rest[0]}; a key is set as KEY=VALUE, and --hydra-help lists the flags")
    return options


def without_local_rank(arguments: Sequence[str] | None) -> list[str]:
    """The arguments, by default those of this process, without the flag that torch.distributed.launch adds."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--local-rank", "--local_rank")
    return parser.parse_known_args(arguments)[1]


def _as_override(argument: str) -> str:
    """A key of a solver or a problem need not be in its YAML file: its target decides whether it exists."""
    return f"++{argument}" if re.match(r"(solver|problem)\.[\w.]+=", argument) else argument


def _as_folder(name: str) -> str:
    return str(Path(name).absolute()) if Path(name).is_dir() else name
