"""The public names, which later releases must keep, and the direction of the imports.

`python -m tests.test_interface` rewrites the pinned list. Its diff may only add to it.
"""

import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import jadmm

PINNED = Path(__file__).with_name("interface.txt")
MODULES = (
    "",
    ".losses",
    ".penalties",
    ".operators",
    ".wrappers",
    ".stopping",
    ".models",
    ".estimators",
    ".plotting",
)
LAYERS = [
    "utils",
    "operators",
    "linalg",
    "penalties",
    "losses",
    "state",
    "stopping",
    "problems",
    "solution",
    "driver",
    "wrappers",
    "algorithms",
    "default",
    "implicit",
    "solving",
    "models",
    "selection",
    "optax_bridge",
    "estimators",
    "plotting",
]


def public():
    for suffix in MODULES:
        module = importlib.import_module(f"jadmm{suffix}")
        for name in sorted(module.__all__):
            yield f"{module.__name__}.{name}", getattr(module, name)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return re.sub(r"<.* at 0x\w+>", "...", str(bare))


def describe(name, value):
    if inspect.ismodule(value):
        yield name
    elif not inspect.isclass(value):
        yield f"{name}{signature(value)}"
    elif issubclass(value, jadmm.Status):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif dataclasses.is_dataclass(value):
        yield f"{name}: {', '.join(field.name for field in dataclasses.fields(value))}".strip()
        for key, member in vars(value).items():
            if not key.startswith("_") and inspect.isfunction(member):
                yield f"{name}.{key}{signature(member)}"
            elif isinstance(member, property):
                yield f"{name}.{key}"
    else:
        yield name if issubclass(value, Warning) else f"{name}{signature(value)}"


def interface():
    return [line for name, value in public() for line in describe(name, value)]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert interface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public() if not value.__doc__] == []


def test_imports_run_one_way():
    root, upward = Path(jadmm.__file__).parent, []
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jadmm":
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, name) for name in targets if LAYERS.index(name) > layer]
    assert upward == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
