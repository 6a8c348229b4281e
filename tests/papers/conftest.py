import sys

import pytest

from torchfp.app.cli import main


@pytest.fixture
def torchfp_command(tmp_path, monkeypatch, capsys, single_composition):
    """Runs the command in this process, and gives its exit status, new run folder and errors. It keeps the `output`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHFP_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments):
        before = set(tmp_path.glob("runs/*"))
        code = main(arguments)
        run.output, errors = capsys.readouterr()
        return code, next(iter(set(tmp_path.glob("runs/*")) - before), None), errors

    yield run
    sys.modules.pop("mine", None)
