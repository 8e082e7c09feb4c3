# SPDX-License-Identifier: MIT
"""The manual's defaults and names are those of the code, and a demo becomes a page."""

import importlib
import inspect
import re
import runpy
from functools import reduce

import jupytext
import numpy as np
import pytest
from running import ROOT

import dolfinx_multiphase as dm

NAME = re.compile(r"`([^`\n]+)`")
NUMBER = re.compile(r"\d[\d.]*(?:e-\d+)?")
FILES = [
    path
    for folder in ("benchmarks", "cpp", "demos", "dolfinx_multiphase", "tests")
    for path in (ROOT / folder).rglob("*.*")
]


def files_called(name):
    return [path for path in FILES if path.as_posix().endswith(f"/{name}")]


def public(name):
    return reduce(getattr, name.split("."), dm)


def rows_of_defaults():
    """Yield the owner, setting, default and constant of each row, once for each owner."""
    lines = (ROOT / "docs" / "defaults.md").read_text().splitlines()
    for line in lines:
        if line.startswith("| `"):
            owners, setting, default, _, constant = map(str.strip, line.split("|")[1:-1])
            for owner in NAME.findall(owners):
                yield owner, setting, default, constant.strip("`")


def numbers_in(text):
    return [float(word) for word in NUMBER.findall(re.sub(r"[23]D|,(?=\d{3})", "", text))]


def value_of_constant(name):
    module, constant = name.split(".")
    (path,) = [p for p in files_called(f"{module}.py") if "dolfinx_multiphase" in p.parts[-3:-2]]
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    value = getattr(module, constant)
    return list(value.values()) if isinstance(value, dict) else value


def test_each_listed_default_is_that_of_the_code():
    """Where the signature has None and no constant is named, only the name is checked."""
    for owner, setting, default, constant in rows_of_defaults():
        parameters, value = inspect.signature(public(owner)).parameters, None
        if setting.startswith("`"):
            value = parameters[setting.strip("`")].default
        if constant:
            value = value_of_constant(constant)
        if isinstance(value, str):
            assert default == value, f"{owner}: {setting}"
        elif value is not None:
            assert numbers_in(default) == np.ravel(value).tolist(), f"{owner}: {setting}"


def test_every_numeric_or_named_default_is_listed():
    callables = {name: public(name) for name in dm.__all__ if name != "SolveError"}
    for name, owner in list(callables.items()):
        methods = inspect.getmembers(owner, inspect.isfunction) if inspect.isclass(owner) else []
        callables |= {f"{name}.{key}": method for key, method in methods if key[0] != "_"}
    found = {
        (name, f"`{key}`")
        for name, function in callables.items()
        for key, parameter in inspect.signature(function).parameters.items()
        if type(parameter.default) in (int, float, str, tuple) and parameter.default != ()
    }
    assert found - {row[:2] for row in rows_of_defaults()} == set()


@pytest.mark.parametrize("page", ["paper.md", "internals.md"])
def test_the_files_and_functions_that_a_page_names_exist(page):
    names = NAME.findall((ROOT / "docs" / page).read_text())
    places = [name for name in names if re.fullmatch(r"[\w/]+\.(py|h|cpp)(::\w+)?", name)]
    assert places
    for place in places:
        file, _, function = place.partition("::")
        texts = [path.read_text() for path in files_called(file)]
        assert any(re.search(rf"\b{function}\b", text) for text in texts), place
    for name in names:
        assert not name.startswith("dm.") or name[3:] in dm.__all__, name


@pytest.mark.parametrize("pictured", [False, True])
def test_a_new_demo_becomes_a_page_and_a_notebook(pictured, tmp_path):
    write_demo = runpy.run_path(str(ROOT / "docs" / "demo_pages.py"))["write_demo"]
    script, pages = tmp_path / "demo_new.py", tmp_path / "pages"
    script.write_text("# # A title\n#\n# $$x^2$$\n#\n# ## A section\n\nraise SystemExit\n")
    pages.mkdir()
    if pictured:
        (tmp_path / "new.png").touch()
    write_demo(script, pages, tmp_path)
    page = (pages / "new.md").read_text()
    order = ["# A title", "$$x^2$$", "<new.ipynb>", "\n## A section", "python\nraise SystemExit"]
    assert sorted(order, key=page.index) == order and ("new.png" in page) == pictured
    assert jupytext.read(pages / "new.ipynb").cells[-1].source == "raise SystemExit"


def test_the_optimisers_constants_are_those_of_the_code():
    lines = (ROOT / "docs" / "descent.md").read_text().splitlines()
    rows = [line.split("|")[1:3] for line in lines if line.startswith("| `")]
    assert rows
    for names, listed in rows:
        values = []
        for module, *path in (name.split(".") for name in NAME.findall(names)):
            (file,) = (ROOT / "dolfinx_multiphase").glob(f"*/{module}.py")
            name = f"dolfinx_multiphase.{file.parent.name}.{module}"
            value = reduce(getattr, path, importlib.import_module(name))
            values += np.ravel(list(value.values()) if isinstance(value, dict) else value).tolist()
        assert numbers_in(listed) == values, names
