# SPDX-License-Identifier: MIT
"""The examples in the package's docstrings give what they show, on any number of ranks.

An example may use ``dm``, ``dolfinx``, ``MPI``, ``np`` and ``ufl`` without importing them, and the
name that it documents. Each new form costs a C compile, so examples share forms where they can.
"""

import doctest
import importlib
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx
import dolfinx_multiphase as dm
import ufl

NAMES = {"dm": dm, "dolfinx": dolfinx, "MPI": MPI, "np": np, "ufl": ufl}
PACKAGE = Path(dm.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))}


def examples_in(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
    found = [test for test in doctest.DocTestFinder().find(module, globs={}) if test.examples]
    for test in found:
        owner = test.name.removeprefix(module.__name__).removeprefix(".").split(".")[0]
        test.globs = NAMES | ({owner: getattr(module, owner)} if owner in vars(module) else {})
    return found


EXAMPLES = [test for path, text in SOURCES.items() if ">>> " in text for test in examples_in(path)]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.partition(".")[2])
def test_an_example_gives_what_it_shows(example, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["example.py"])
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not MPI.COMM_WORLD.allreduce(result.failed), "".join(report)


def test_no_example_is_overlooked():
    prompts = sum(text.count(">>> ") for text in SOURCES.values())
    assert sum(len(test.examples) for test in EXAMPLES) == prompts > 0
