"""Imports point down, and no module is part of a cycle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "defer"
# Lowest first. A module may import from its own line, and from those before it.
LAYERS = [
    "_core",
    "_basics",
    "_files",
    "_running",
    "_partition",
    "_families",
    "_learning",
    "_density",
    "_inference.run.ledger _inference.goal _inference.run.persistent _inference.priors",
    "_inference.settings _inference.run.data _inference.run.requests",
    "_inference.fit",
    "_inference.search",
    "_inference.evidence",
    "_inference.results _inference.saving",
    "_inference",
    "_loading _former_names plot _hosts",
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """With those inside functions, but not those for type checkers alone."""
    path = MODULES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    guarded = [n for n in nodes if isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING"]
    for_types = {inner for node in guarded for inner in ast.walk(node)}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.level and node not in for_types:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in MODULES else source


def layer_of(module):
    matches = [
        (len(prefix), layer)
        for layer, line in enumerate(LAYERS)
        for prefix in line.split()
        if f"{module}.".startswith(f"defer.{prefix}.")
    ]
    return max(matches)[1] if module != "defer" else len(LAYERS)


@pytest.mark.parametrize("module", sorted(MODULES))
def test_imports_point_down(module):
    assert [name for name in imports_of(module) if layer_of(name) > layer_of(module)] == []


def test_there_is_no_cycle():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(MODULES) > 100


@pytest.mark.parametrize("folder", ["fit.learners", "search.seeders"])
def test_no_learner_or_seeder_imports_another(folder):
    peers = {module for module in MODULES if module.startswith(f"defer._inference.{folder}.")}
    assert len(peers) >= 3
    assert [module for module in peers if peers & set(imports_of(module))] == []
