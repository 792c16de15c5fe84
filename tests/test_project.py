"""The manual's examples run, and imports point one way."""

import ast
import graphlib
import os
import re
import runpy
import shlex

import jax
import numpy as np
import pandas as pd
import pytest
import typer
from conftest import ADAPTIVE, ROOT, simulated
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.cli import job
from jaxmsm.cli.commands import app

EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "errors",
    "threads",
    "forking",
    "limits",
    "metrics",
    "covariates",
    "filters",
    "model",
    "backends",
    "inference",
    "fitter",
    "estimation",
    "parallel",
    "forecasting",
    "multivariate",
    "evaluation",
    "io",
    "plots",
    "analysis",
    "cli",
]


@pytest.mark.slow
def test_examples_in_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(job, "configure_cache", lambda wanted: None)
    namespaces = {page.name: {"__name__": page.stem} for page in PAGES}
    for page in PAGES:
        namespace = namespaces[page.name]
        for language, code in EXAMPLE.findall(page.read_text()):
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
            for line in re.findall(r"^\$ jaxmsm (.*)", code, re.MULTILINE):
                result = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
                assert result.exit_code == 0, (page.name, line, result.output)
    assert {"prices.csv", "fit.json", "overview.png"} <= set(os.listdir())

    # Optimistix and NUTS agree with maximize, and with the curvature at the mode.
    mode, draws, found, returns = (namespaces["jax.md"][name] for name in ("mode", "draws", "found", "returns"))
    assert jaxmsm.loglik(mode.model, returns) == pytest.approx(float(found.loglik[0]), abs=0.1)
    fitted = jaxmsm.fit(returns, 3, prior="default", fixed={"b": 3.0}, cov_type="classic")
    assert abs(draws.params["m0"].mean() - fitted.params.m0) < fitted.std_err.m0
    assert 0.6 < draws.params["m0"].std() / fitted.std_err.m0 < 1.6


@pytest.mark.slow
def test_one_model_learns_from_a_panel(tmp_path, monkeypatch, capsys):
    panel = np.column_stack([simulated(seed, 600, 2, **ADAPTIVE) for seed in range(10)])
    prices = pd.DataFrame(100 * np.exp(panel.cumsum(0) / 100), pd.bdate_range("2020-01-01", periods=600, name="Date"))
    prices.add_prefix("stock").to_csv(tmp_path / "prices.csv")
    monkeypatch.setattr("sys.argv", ["pooled.py", str(tmp_path / "prices.csv"), "200", "2"])
    try:
        net = runpy.run_path(str(ROOT / "examples" / "pooled.py"))["net"]
        assert float(net.params["skew"]) == pytest.approx(ADAPTIVE["skew"], abs=0.08)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert float(capsys.readouterr().out.split()[-1]) > 0.01


def test_the_reference_covers_every_public_name_and_option():
    api, several, cli = ((ROOT / "docs" / name).read_text() for name in ("api.md", "portfolios.md", "cli.md"))
    members = [
        name for kind in (jaxmsm.PortfolioResult, jaxmsm.BivariateResult) for name in dir(kind) if name[0] != "_"
    ]
    assert [name for name in members if not re.search(rf"`{name}\b", several)] == []
    names = [*jaxmsm.__all__, *jaxmsm.metrics.__all__, *(name for name in dir(jaxmsm.FitResult) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", api)] == []
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts if flag[0] == "-"}
    assert [flag for flag in flags if not re.search(rf"`{flag}[` ]", cli)] == []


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


@pytest.mark.parametrize("word", ["realized", "leverage", "seasonal", "tick"])
def test_a_feature_is_not_threaded_through_the_layers(word):
    paths = (path.relative_to(ROOT) for pattern in ("*.py", "*.pyi") for path in ROOT.glob(f"jaxmsm/**/{pattern}"))
    core = (path for path in paths if path.parts[1] not in ("cli", "io"))
    naming = [str(path) for path in core if re.search(rf"(?i)(?<![a-z]){word}(?![a-z])", (ROOT / path).read_text())]
    assert 0 < len(naming) <= 10, naming
