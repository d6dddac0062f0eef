"""The public names, which later releases must keep.

`python -m tests.promises.test_interface` rewrites today's list. A release's list never changes.
"""

import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jadmm

PINNED = Path(__file__).parents[1] / "interface.txt"
RELEASES = sorted(PINNED.parent.glob("stored/*.interface.txt"))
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
        for key in dir(value):
            member = inspect.getattr_static(value, key)
            if key.startswith("_"):
                continue
            if inspect.isfunction(member):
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


def test_every_function_documents_its_arguments_its_result_and_an_example():
    for name, value in public():
        if inspect.isfunction(value):
            text = inspect.getdoc(value)
            arguments = text.partition("Returns:")[0].partition("Args:")[2]
            assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", arguments)), (
                name
            )
            assert "Returns:" in text and ">>>" in text, name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name.split(".interface")[0])
def test_every_released_name_takes_the_arguments_that_it_took(release):
    today = {re.split(r"[(:]", line)[0]: line for line in interface()}
    for line in release.read_text(encoding="utf-8").splitlines():
        name = re.split(r"[(:]", line)[0]
        if "(" in line:
            assert_extends(parameters(today[name]), parameters(line), name)
        else:
            assert today[name].startswith(line)


def parameters(line):
    """The positional and the keyword-only parameters, each as its name and its default."""
    arguments = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    groups = (arguments.args, defaults), (arguments.kwonlyargs, arguments.kw_defaults)
    return [[(a.arg, d and ast.dump(d)) for a, d in zip(*g, strict=True)] for g in groups]


def assert_extends(new, old, name):
    assert new[0][: len(old[0])] == old[0], name
    assert set(old[1]) <= set(new[0] + new[1]), name
    assert all(default for _, default in set(new[0] + new[1]) - set(old[0] + old[1])), name


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
