"""Imports point one way, and no feature is threaded through the layers."""

import ast
import graphlib
import re

import pytest
from conftest import ROOT

LAYERS = ["text", "errors", "threads", "arguments", "limits", "frames", "metrics", "sharding", "writing", "progress"]
LAYERS += ["filters", "model", "backends", "data", "terms", "inference", "fitting", "readers", "results", "portfolio"]
LAYERS += ["backtesting", "api", "cli"]


def imports_by_module():
    """Wherever in the file they stand."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "jaxmsm").rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {}
    for module, path in paths.items():
        nodes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        names = {(node.module, f"{node.module}.{alias.name}") for node in nodes for alias in node.names}
        graph[module] = {inner if inner in paths else outer for outer, inner in names if outer in paths} - {"jaxmsm"}
    return graph


def test_imports_point_down_and_form_no_cycle():
    graph = imports_by_module()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100
    height = {module: LAYERS.index(module.split(".")[1]) for module in graph.keys() - {"jaxmsm", "jaxmsm.__main__"}}
    assert [(module, other) for module in height for other in graph[module] if height[other] > height[module]] == []


def without_declarations(source):
    """Each function that fits must list the keywords of `fit`, and document them."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            node.body[0] = ast.Pass()
        if isinstance(node, ast.arguments):
            node.kwonlyargs, node.kw_defaults = [], []
    return ast.unparse(tree)


@pytest.mark.parametrize("word", ["realized", "leverage", "seasonal", "tick"])
def test_a_feature_is_not_threaded_through_the_layers(word):
    paths = (path.relative_to(ROOT) for pattern in ("*.py", "*.pyi") for path in ROOT.glob(f"jaxmsm/**/{pattern}"))
    # Files and command lines have to spell their words out.
    core = (
        path
        for path in paths
        if path.parts[1] not in ("cli", "readers") and path.stem not in ("saved", "journal", "vocabulary")
    )
    code = {str(path): without_declarations((ROOT / path).read_text()) for path in core}
    naming = [path for path, text in code.items() if re.search(rf"(?i)(?<![a-z]){word}(?![a-z])", text)]
    assert 0 < len(naming) <= 10, naming


def test_objects_leave_each_others_private_attributes_alone():
    def is_foreign(node):
        is_private = isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")
        is_named_tuples = is_private and node.attr in ("_replace", "_asdict", "_fields", "_make")
        return is_private and not is_named_tuples and ast.unparse(node.value) not in ("self", "cls", "super()")

    trees = [(path.name, ast.parse(path.read_text())) for path in ROOT.glob("jaxmsm/**/*.py")]
    uses = [f"{name}: {ast.unparse(node)}" for name, tree in trees for node in ast.walk(tree) if is_foreign(node)]
    assert 0 < len(uses) <= 30, uses


def test_the_package_keeps_to_its_number_of_files():
    assert 100 < len(list(ROOT.glob("jaxmsm/**/*.py"))) <= 205
