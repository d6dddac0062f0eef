"""The direction of the imports."""

import ast
import graphlib
import inspect
from pathlib import Path

import jadmm

ROOT = Path(jadmm.__file__).parent
LAYERS = """utils operators linalg penalties losses hooks state stopping problems optimality
solution phases driver wrappers algorithms default implicit solving models selection optax_bridge
estimators plotting _legacy""".split()  # noqa: SIM905


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in ROOT.rglob("*.py")}


def imported(path):
    """The package's modules that a file imports, within functions and for typing too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


IMPORTS = {name: imported(path) for name, path in MODULES.items() if name != "jadmm"}


def test_no_layer_imports_a_later_one():
    def layer(name):
        return LAYERS.index(name.split(".")[1])

    assert [(a, b) for a in IMPORTS for b in IMPORTS[a] if layer(b) > layer(a)] == []


def test_no_modules_import_one_another():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


def test_the_package_of_that_name_does_not_hide_the_function_optimality():
    assert inspect.isfunction(jadmm.optimality)
