"""The package is laid out as the contributors' page says."""

import ast
import inspect
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skstream

PACKAGE = Path(skstream.__file__).parent
FAMILIES = ("markov", "trajectory", "mixture", "partition", "functional")


def imports_of(path):
    """Yield each name that a module takes from skstream, as a list of its parts."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            if module.startswith("skstream"):
                yield from (f"{module}.{n.name}".split(".")[1:] for n in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for package, *rest in imports_of(path):
            if package == "_compat":  # only what stores a model knows of releases
                assert own in ("_compat", "streaming") or path.name == "base.py", path
            elif package not in (own, "_core"):
                assert own not in ("_core", "_compat", *FAMILIES), path
                assert not any(part.startswith("_") for part in rest), path


@pytest.mark.parametrize(
    "name", [name for name in skstream.__all__ if name[0].isupper()]
)
def test_public_methods_stand_in_the_estimators_file_and_its_base(name):
    cls = getattr(skstream, name)
    modules = {
        method.__module__
        for part, method in inspect.getmembers(cls, inspect.isfunction)
        if part[0] != "_" and method.__module__.startswith("skstream")
    }
    base = cls.__module__.rpartition(".")[0] + "._base"
    assert modules <= {cls.__module__, base, "skstream._core.base"}
