import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfp.app.cli import main


@dataclass
class Run:
    """What one call of the command left behind."""

    code: int
    out: str
    err: str
    folders: list[Path]

    @property
    def folder(self):
        assert self.code in (0, 130), self.err
        (folder,) = self.folders
        return folder

    @property
    def result(self):
        return json.loads((self.folder / "result.json").read_text())

    @property
    def solution(self):
        return np.load(self.folder / "solution.npy")

    @property
    def events(self):
        return EventAccumulator(str(self.folder)).Reload()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, single_composition):
    """Runs the command in this process, in an empty folder without MNIST, and without plots unless asked."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHFP_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments, plots=False):
        before = set(tmp_path.rglob("result.json"))
        code = main([*arguments, f"plots={plots}"])
        out, err = capsys.readouterr()
        return Run(code, out, err, sorted(path.parent for path in set(tmp_path.rglob("result.json")) - before))

    return run
