"""Lets the site show the docstrings' examples as code."""

import re

import griffe

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_package(self, *, pkg, **_):
        """A module would hide the function that is exported under its name."""
        pkg.set_member("composite", pkg["problems.assembly.composite"])
        pkg["models"].set_member("consensus", pkg["models.consensus.consensus"])
