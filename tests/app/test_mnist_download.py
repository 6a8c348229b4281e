"""The download path, against a server of our own on loopback."""

import gzip
import hashlib
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from torchvision.datasets import MNIST
from torchvision.datasets.mnist import read_image_file, read_label_file

from torchfp.experiments import mnist_data
from torchfp.experiments.mnist_data import MnistUnavailable, load_mnist

IMAGES = np.random.default_rng(0).integers(256, size=(6, 784), dtype=np.uint8)
LABELS = np.array([9, 1, 9, 4, 0, 9], dtype=np.uint8)
ARCHIVES = {
    "train-images-idx3-ubyte.gz": gzip.compress(struct.pack(">4i", 2051, 6, 28, 28) + IMAGES.tobytes()),
    "train-labels-idx1-ubyte.gz": gzip.compress(struct.pack(">2i", 2049, 6) + LABELS.tobytes()),
}
REAL_MD5 = mnist_data.MD5


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        *fault, name = self.path.strip("/").split("/")
        self.server.requests.append(name)
        body = b"<html>Please log in</html>" if fault == ["html"] else self.server.files[name]
        if fault == ["silent"]:
            self.server.closing.wait()
        elif fault == ["refused"]:
            self.send_error(403)
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == ["short"] else body)

    def log_message(self, *details):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.files, server.requests, server.closing = ARCHIVES, [], threading.Event()
        monkeypatch.setattr(MNIST, "mirrors", [server.url])
        monkeypatch.setattr(mnist_data, "MD5", {n: hashlib.md5(a).hexdigest() for n, a in ARCHIVES.items()})
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("TORCHFP_DATA", str(tmp_path))
        monkeypatch.delenv("TORCHFP_OFFLINE")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.closing.set()
        server.shutdown()


def cached(folder):
    return {path.name for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


def test_it_downloads_once_into_the_users_cache(server, tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHFP_DATA")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    digits = load_mnist()
    assert np.array_equal(digits.images, IMAGES) and np.array_equal(digits.labels, LABELS)
    assert cached(tmp_path / "torchfp") == set(ARCHIVES)
    server.requests.clear()
    load_mnist()
    assert not server.requests


@pytest.mark.parametrize(
    ("fault", "message"),
    [("refused", "Forbidden"), ("html", "wrong checksum"), ("short", "only a part"), ("silent", "timed out")],
)
def test_a_bad_download_is_named_and_leaves_nothing(server, tmp_path, monkeypatch, fault, message):
    if fault == "silent":
        monkeypatch.setattr(mnist_data, "TIMEOUT_SECONDS", 0.1)
    with pytest.raises(MnistUnavailable, match=message):
        load_mnist(mirror=f"{server.url}/{fault}")
    assert not cached(tmp_path)


def test_the_next_mirror_is_tried(server, monkeypatch):
    monkeypatch.setattr(MNIST, "mirrors", [f"{server.url}/html/", server.url])
    assert np.array_equal(load_mnist().images, IMAGES)


def test_a_damaged_cache_is_named_offline_and_mended_online(server, tmp_path, monkeypatch):
    load_mnist()
    next(tmp_path.rglob("train-images*")).write_bytes(b"<html>")
    server.requests.clear()
    monkeypatch.setenv("TORCHFP_OFFLINE", "1")
    with pytest.raises(MnistUnavailable, match=r"train-images.* is damaged"):
        load_mnist()
    assert not server.requests
    monkeypatch.delenv("TORCHFP_OFFLINE")
    assert np.array_equal(load_mnist().images, IMAGES)


def test_of_two_at_once_one_downloads(server, tmp_path, monkeypatch):
    load_mnist()
    alone = sorted(server.requests)
    server.requests.clear()
    monkeypatch.setenv("TORCHFP_DATA", str(tmp_path / "empty"))
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(load_mnist, ["train"] * 2))
    assert all(np.array_equal(digits.images, IMAGES) for digits in both)
    assert sorted(server.requests) == alone


def test_the_real_archives_download_and_load_unpacked_too(server, outside_data, tmp_path, monkeypatch):
    monkeypatch.setattr(mnist_data, "MD5", REAL_MD5)
    server.files = {path.name: path.read_bytes() for path in (outside_data / "mnist").rglob("t10k*.gz")}
    assert load_mnist("t10k").labels[:5].tolist() == [7, 2, 1, 0, 4]
    for archive in list(tmp_path.rglob("*.gz")):
        archive.with_suffix("").write_bytes(gzip.decompress(archive.read_bytes()))
        archive.unlink()
    monkeypatch.setenv("TORCHFP_OFFLINE", "1")
    digits, raw = load_mnist("t10k"), tmp_path / "MNIST" / "raw"
    assert np.array_equal(digits.images, read_image_file(raw / "t10k-images-idx3-ubyte").reshape(10_000, 784))
    assert np.array_equal(digits.labels, read_label_file(raw / "t10k-labels-idx1-ubyte"))


def test_the_checksums_are_torchvisions():
    assert dict(MNIST.resources).items() <= REAL_MD5.items()


def test_a_folder_that_cannot_be_made_names_the_way_out(server, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHFP_DATA", str(tmp_path / "file" / "data"))
    with pytest.raises(MnistUnavailable, match="TORCHFP_DATA can name another folder"):
        load_mnist()
