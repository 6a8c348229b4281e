"""`resume=FOLDER`: a run goes on with the config and the checkpoints that its folder holds."""

from __future__ import annotations

import contextlib
import copy
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchfp.utils.files import write_atomically

CHECKPOINTS = "checkpoints"
# They decide the data or the iterates. Where a file lies does not: the checkpoint tells if it is another.
_FIXED = re.compile(r"(solver|problem)\.(?!path$).*|seed|dtype")
_DEFAULTS = ("torchfp.Auto", "torchfp.ActiveCuts")  # each goes on from the other's checkpoint


def checkpoint_path(folder: Path, case: str) -> Path:
    return folder / CHECKPOINTS / f"{re.sub(r'[^0-9A-Za-z_-]', '_', case) or 'run'}.pt"


def job_inputs(
    given: DictConfig, folder: Path, overrides: Sequence[str], is_restart: bool
) -> tuple[dict[str, Any], Path]:
    """The resolved config of a job, and its run folder. After a restart, that folder is the one to resume."""
    config: Any
    if given.get("resume") is None:
        config = OmegaConf.to_container(given, resolve=True, throw_on_missing=True)
    else:
        source = Path(str(given.resume)).expanduser().absolute()
        config = _resumed_config(source, given, overrides) | {"resume": str(source)}
        if not any(override.lstrip("+").startswith("hydra.run.dir=") for override in overrides):
            folder = source
    if is_restart and (folder / "config.yaml").is_file():
        config["resume"] = str(folder)
    return config, folder


def _resumed_config(folder: Path, given: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    """The folder's config, with what the command line changes and may change."""
    path = folder / "config.yaml"
    if not path.is_file():
        found = "holds no config.yaml" if folder.is_dir() else "is not a folder"
        raise FileNotFoundError(f"resume must name a run folder, but {folder} {found}")
    stored = OmegaConf.load(path)
    if not isinstance(stored, DictConfig) or not all(name in stored for name in ("solver", "problem")):
        raise ValueError(f"resume: {path} is damaged, or is not the config of a run")
    config = copy.deepcopy(stored)
    for key in (override.lstrip("+~").partition("=")[0] for override in overrides):
        key = f"{key}._target_" if key in ("solver", "problem") else key
        if key.partition(".")[0] not in given:
            continue
        OmegaConf.update(config, key, OmegaConf.select(given, key), force_add=True)
        before, after = OmegaConf.select(stored, key), OmegaConf.select(config, key)
        is_same = before == after or (before in _DEFAULTS and after in _DEFAULTS)
        if _FIXED.fullmatch(key) and not is_same and not _is_moved_file(before, after):
            raise ValueError(
                f"resume: {folder} is a run of another problem or solver: "
                f"{key.removesuffix('._target_')} is {before} there, but {after} here"
            )
    plain: Any = OmegaConf.to_container(config, resolve=True)
    return {name: given[name] for name in given if name not in plain and not OmegaConf.is_config(given[name])} | plain


def _is_moved_file(stored: object, given: object) -> bool:
    """Whether a stored absolute path is given again: as a relative one, or as the file's new place."""
    return isinstance(stored, str) and os.path.isabs(stored) and os.path.exists(os.path.expanduser(str(given)))


def prepare_folder(folder: Path, source: Path | None) -> None:
    """Leave in `folder` the checkpoints of the run to go on from, and no others."""
    if source is not None and folder.exists() and source.samefile(folder):
        return
    if any((folder / CHECKPOINTS).glob("*.pt")):
        if not _is_finished(folder):
            raise FileExistsError(
                f"{folder} holds an unfinished run. Go on with resume={folder}, or remove it to start anew"
            )
        for checkpoint in (folder / CHECKPOINTS).glob("*.pt"):
            checkpoint.unlink()
    if source is not None and (source / CHECKPOINTS).is_dir():
        shutil.copytree(source / CHECKPOINTS, folder / CHECKPOINTS, dirs_exist_ok=True)


@contextlib.contextmanager
def config_kept_if_refused(folder: Path, refusal: type[Exception]) -> Iterator[None]:
    """Restore config.yaml after a `refusal`: the solver refuses a checkpoint only once the new config is written."""
    path = folder / "config.yaml"
    before = path.read_bytes() if path.is_file() else None
    try:
        yield
    except refusal:
        if before is not None:
            write_atomically(path, before)
        raise


def _is_finished(folder: Path) -> bool:
    try:
        return json.loads((folder / "result.json").read_text())["status"] != "interrupted"
    except (OSError, ValueError, LookupError, TypeError):
        return False
