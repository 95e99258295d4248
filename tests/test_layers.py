"""An import only points down the list of layers, and in `harness` down the list of its parts."""

import ast
import importlib.util
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "harness": {"scenarios", "netem", "profiles", "rtp", "analysis"},
    "scenarios": {"analysis", "profiles", "rtp"},
    "netem": {"profiles", "rtp"},
    "profiles": set(),
    "rtp": set(),
    "analysis": set(),
}
# From the top down. A loose module is a part too.
HARNESS = [
    *("__main__", "cli", "tools", "pytest_plugin", "api", "execution", "report", "runs", "planning", "call", "devices"),
    *("lab", "inputs", "config", "threads", "files", "console", "progress", "errors"),
]


def modules(layer):
    """Each one's path, source and package."""
    for path in (ROOT / layer).rglob("*.py"):
        yield path, path.read_text(encoding="utf-8"), ".".join(["voipbench", *path.relative_to(ROOT).parts[:-1]])


def imported(source, package):
    """The full name of all that a module imports, wherever in it."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
    return names


def layers_imported(source, package):
    return {name.split(".")[1] for name in imported(source, package) if name.startswith("voipbench.")}


def parts_imported(source, package):
    return {name.split(".")[2] for name in imported(source, package) if name.startswith("voipbench.harness.")}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    assert list(modules(layer))
    for path, source, package in modules(layer):
        assert layers_imported(source, package) <= MAY_IMPORT[layer] | {layer}, path


def test_a_part_of_the_harness_imports_only_those_below_it():
    for path, source, package in modules("harness"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if part != "__init__":  # it gathers the public names, which no part may take from it
            assert parts_imported(source, package) <= set(HARNESS[HARNESS.index(part) :]), path


def test_the_harness_has_few_loose_modules():
    assert len(list(ROOT.glob("harness/*.py"))) <= 10


def test_the_name_of_a_class_in_the_harness_means_one_thing():
    def classes(layer):
        bodies = (ast.parse(source).body for _, source, _ in modules(layer))
        return [node.name for body in bodies for node in body if isinstance(node, ast.ClassDef) and node.name[0] != "_"]

    counts = Counter(name for layer in MAY_IMPORT for name in classes(layer))
    assert [name for name in classes("harness") if counts[name] > 1] == []


@pytest.mark.parametrize(
    "line", ["from ...harness.cli import main", "from ... import harness", "import voipbench.harness"]
)
def test_every_form_of_import_is_seen(line):
    assert layers_imported(f"def f():\n    {line}", "voipbench.rtp.codecs") == {"harness"}


@pytest.mark.parametrize("line", ["from ..cli.output import say", "from .. import cli", "import voipbench.harness.cli"])
def test_an_import_of_a_part_is_seen_inside_a_function(line):
    assert parts_imported(f"def f():\n    {line}", "voipbench.harness.lab") == {"cli"}
