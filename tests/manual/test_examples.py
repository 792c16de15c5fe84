"""Every example runs, and prints what is shown. `make manual` writes the pages' output and pictures afresh."""

import doctest
import inspect
import io
import os
import re
import runpy
import shutil
from contextlib import redirect_stdout

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import public
import pytest
from conftest import ADAPTIVE, ROOT, TRUTH, simulated

import jaxmsm

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?)")
REWRITING = bool(os.environ.get("JAXMSM_REWRITE_MANUAL"))


@pytest.fixture(autouse=True)
def keeping_precision():
    """An example may switch to float64 for good."""
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


def is_close(shown, found):
    """Another processor moves a fit's last digits, and so its rounding."""
    ours, theirs = (float(number.replace(",", "")) for number in (shown, found))
    last_place = 10.0 ** -len(shown.partition(".")[2]) if "." in shown and "e" not in shown else 0
    tolerance = 1e-3 if abs(ours) > 500 and last_place in (0, 1e-3) else 0.02
    return abs(ours - theirs) <= max(1.01 * last_place, tolerance * abs(ours))


def agrees(shown, found):
    """Words must be the same. The count of evaluations depends on the processor's vectors."""
    ours, theirs = (NUMBER.split(re.sub(r"[\d,]+ evaluations|\s+", " ", text)) for text in (shown, found))
    words = [[piece.replace(" ", "") for piece in pieces[::2]] for pieces in (ours, theirs)]
    return words[0] == words[1] and all(map(is_close, ours[1::2], theirs[1::2]))


def test_other_output_does_not_pass():
    assert agrees("m0 1.32\nnobs 5,030", "m0  1.33\nnobs 5,030")
    for other in (
        "m0 1.38\nnobs 5,030",
        "m1 1.32\nnobs 5,030",
        "m0 -1.32\nnobs 5,030",
        "m0 1.32",
        "m0 1.32 nobs 5,050",
    ):
        assert not agrees("m0 1.32\nnobs 5,030", other)


def run_python(code, namespace):
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, namespace["__name__"], "exec"), namespace)
    output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
    return f"```python\n{code}```\n{output}"


def run_console(code, run):
    """Three dots stand for output that is left out."""
    lines = []
    for command, shown in re.findall(r"^\$ jaxmsm (.*)\n((?:[^$].*\n|\n)*)", code, re.MULTILINE):
        printed = run(command).out
        lines += [f"$ jaxmsm {command}\n", shown if shown == "...\n" else printed]
    return f"```console\n{''.join(lines)}```\n"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda x: x.stem)
def test_a_page_shows_what_its_examples_give(page, run, tmp_path, request):
    text, namespace = page.read_text(), {"__name__": page.stem}
    for name, content in re.findall(r'^```csv title="(.*?)"\n(.*?)^```', text, re.MULTILINE | re.DOTALL):
        (tmp_path / name).write_text(content)
    if page.stem == "global":
        copy_the_world(request.getfixturevalue("shared") / "data/world", tmp_path)

    def rerun(example):
        language, code, _ = example.groups()
        fresh = run_python(code, namespace) if language == "python" else run_console(code, run)
        fresh = re.sub(r" +\n", "\n", fresh)
        assert REWRITING or agrees(example[0], fresh), fresh
        return fresh

    fresh = EXAMPLE.sub(rerun, text)
    pictures = re.findall(r"!\[.*\]\(.*images/(.*)\)", text)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
    if REWRITING:
        page.write_text(fresh)
        for name in pictures:
            shutil.copy(tmp_path / name, ROOT / "docs" / "images")
    if page.stem == "train":
        check_the_optimisers_agree(**{name: namespace[name] for name in ("net", "mode", "draws", "found", "returns")})


def copy_the_world(source, target):
    for folder, files in {"world": source.glob("*.csv"), "fx": source.glob("fx/*.csv")}.items():
        (target / folder).mkdir()
        for path in files:
            pd.read_csv(path, index_col=0).loc["2010":"2022-12-28"].to_csv(target / folder / path.name)


def check_the_optimisers_agree(net, mode, draws, found, returns):
    for other in (net, mode):
        assert jaxmsm.loglik(other.model, returns) == pytest.approx(float(found.loglik[0]), abs=0.1)
    fitted = jaxmsm.fit(returns, 3, prior="default", fixed={"b": 3.0}, cov_type="classic")
    assert abs(draws.params["m0"].mean() - fitted.params.m0) < fitted.std_err.m0
    assert 0.6 < draws.params["m0"].std() / fitted.std_err.m0 < 1.6


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return agrees(want, got)


WITH_EXAMPLES = {
    name: each for name, each in (public.FUNCTIONS | public.CLASSES).items() if ">>>" in (each.__doc__ or "")
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstring_shows_what_its_example_gives(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": name, "jaxmsm": jaxmsm, "jax": jax, "jnp": jnp, "io": io}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(WITH_EXAMPLES[name]), names, name, None, None)
    assert any(each.want for each in example.examples)
    assert doctest.DocTestRunner(Checker(), verbose=False).run(example).failed == 0


def run_example(name, monkeypatch, *arguments):
    path = ROOT / "examples" / name
    assert len(path.read_text().splitlines()) < 50
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    return runpy.run_path(str(path))


def as_prices(returns, path):
    dates = pd.bdate_range("2020-01-01", periods=len(returns), name="Date")
    pd.DataFrame(100 * np.exp(returns.cumsum(0) / 100), dates).add_prefix("stock").to_csv(path / "prices.csv")
    return path / "prices.csv"


@pytest.mark.slow
def test_the_duration_model_recovers_its_parameters(monkeypatch):
    names = run_example("durations.py", monkeypatch, 6000, 3)
    assert names["estimates"] == pytest.approx(names["truth"], rel=0.2)


@pytest.mark.slow
def test_training_on_qlike_lowers_it_in_sample(tmp_path, monkeypatch):
    returns = np.column_stack([simulated(seed, 800, **ADAPTIVE) for seed in range(2)])
    table = run_example("qlike.py", monkeypatch, as_prices(returns, tmp_path), 30, 3)["table"]
    assert (table["in sample"] > 1).all()
    assert np.isfinite(table["out of sample"]).all()


@pytest.mark.slow
def test_one_cascade_learns_from_a_panel(tmp_path, monkeypatch, capsys):
    sigmas = np.geomspace(0.5, 3, 10)
    panel = np.column_stack([simulated(n, 1000, 2, sigma=x, nu=7.0, skew=-0.3) for n, x in enumerate(sigmas)])
    model = run_example("pooled.py", monkeypatch, as_prices(panel, tmp_path), 200, 2)["net"].model
    np.testing.assert_allclose(model.density.skew, -0.3, atol=0.05)
    np.testing.assert_allclose(model.m[:, 0], TRUTH["m0"], atol=0.06)
    np.testing.assert_allclose(model.sigma, sigmas, rtol=0.2)
    assert float(capsys.readouterr().out.split()[-1]) > 0.01
