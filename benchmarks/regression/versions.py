"""Where a version of the package lies: in a folder, or exported from a commit into a cache that is kept."""

import hashlib
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[2]


class Version(NamedTuple):
    label: str
    root: Path  # holds `torchfp`
    is_exported: bool

    @property
    def lock(self):
        """The file that a process locks while it compiles. Numba's cache is not safe for two writers at once."""
        return _cache() / f"{hashlib.sha256(bytes(self.root)).hexdigest()[:12]}.lock"


def find(name):
    """The version in the folder or at the commit of this name."""
    if Path(name, "torchfp", "__init__.py").is_file():
        return Version(str(Path(name).resolve()), Path(name).resolve(), False)
    try:
        commit = _git("rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}").decode().strip()
    except subprocess.CalledProcessError:
        raise SystemExit(f"{name} is neither a commit nor a folder that holds torchfp") from None
    # By the package's own hash, so that commits which leave it alone share their compiled kernels.
    root = _cache() / _git("rev-parse", f"{commit}:torchfp").decode()[:12]
    if not root.exists():
        _export(commit, root)
    return Version(commit[:7], root, True)


def _cache():
    """In the main checkout, so that all its worktrees share it."""
    main = _git("worktree", "list", "--porcelain").decode().splitlines()[0].removeprefix("worktree ")
    folder = Path(main).resolve() / ".corpus_cache"
    folder.mkdir(exist_ok=True)
    return folder


def _export(commit, root):
    with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
        with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, "torchfp"))) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
            archive.extractall(Path(scratch, "export"))
        try:
            Path(scratch, "export").rename(root)
        except OSError:
            if not root.exists():  # or else another run was quicker
                raise


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=CHECKOUT, check=True, capture_output=True).stdout
