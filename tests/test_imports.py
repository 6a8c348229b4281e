"""What each step loads. One new interpreter takes them in turn, from the least to the most."""

import json
import subprocess
import sys

import pytest

STEPS = """
import gc, importlib, json, pkgutil, sys
gc.disable()
loaded = {}

import torchfp.evidence as package
for module in pkgutil.iter_modules(package.__path__, "torchfp.evidence."):
    importlib.import_module(module.name)
loaded["rules"] = list(sys.modules)

from torchfp import *
loaded["library"] = list(sys.modules)

explain(Minimize(lambda x: abs(x).sum()), [1])
loaded["tracing"] = list(sys.modules)
print(json.dumps(loaded))
"""


@pytest.fixture(scope="module")
def loaded():
    return json.loads(subprocess.run([sys.executable, "-c", STEPS], stdout=subprocess.PIPE, check=True).stdout)


def test_the_rules_load_no_solver(loaded):
    assert "torchfp.evidence.rules" in loaded["rules"]
    assert not [name for name in loaded["rules"] if name.startswith("torchfp.solvers")]


def test_the_library_loads_no_application_package(loaded):
    assert not {"hydra", "tensorboard", "torchvision", "matplotlib", "sklearn", "pandas"} & set(loaded["library"])


def test_tracing_does_not_import_the_compiler(loaded):
    assert "torch._dynamo" not in loaded["tracing"]
