"""An import only points down the list of layers."""

import ast
import importlib.util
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


def layers_imported(source, package):
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
    return {name.split(".")[1] for name in names if name.startswith("voipbench.")}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    paths = list((ROOT / layer).rglob("*.py"))
    assert paths
    for path in paths:
        package = ".".join(["voipbench", *path.relative_to(ROOT).parts[:-1]])
        assert layers_imported(path.read_text(encoding="utf-8"), package) <= MAY_IMPORT[layer] | {layer}, path


@pytest.mark.parametrize(
    "line", ["from ...harness.cli import main", "from ... import harness", "import voipbench.harness"]
)
def test_every_form_of_import_is_seen(line):
    assert layers_imported(f"def f():\n    {line}", "voipbench.rtp.codecs") == {"harness"}
