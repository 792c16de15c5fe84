import io
import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from conftest import evaluated, prices_of, simulated

import jaxmsm

NAMES = ["=1+1", "[red]", "$x^$", "../x"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.usefixtures("prices")
def test_fit_prints_a_table_or_strict_json(run, fitted, tmp_path, monkeypatch):
    table = run("fit p.csv -k 3")
    assert f"{fitted.loglikelihood:.3f}" in table.out
    assert "1,500 percent log returns" in table.err
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "p.csv").read_bytes())))
    (entry,) = strict(run("fit - -k 3 --method sector --three-parameter --json").out)["fits"]
    assert {"name": "s0", "k": 3, "method": "sector", "status": "converged", "nobs": 1500}.items() <= entry.items()
    assert (entry["params"]["gamma_1"], entry["std_err"]["gamma_1"]) == (1 / 1500, None)


@pytest.mark.usefixtures("prices")
def test_a_saved_fit_filters_forecasts_and_updates(run, returns):
    run("fit early.csv -k 3 -o fit.json")
    later = jaxmsm.load("fit.json").update(returns.iloc[1400:])
    rows = strict(run("forecast fit.json --update p.csv --horizon 5 --json").out)["forecast"]
    np.testing.assert_allclose([row["variance"] for row in rows], later.forecast(5).variance.iloc[0])
    assert rows[0]["value_at_risk"] == pytest.approx(later.risk().value_at_risk[1])
    assert "half_life" in run("filter fit.json -o states.csv").out
    np.testing.assert_allclose(pd.read_csv("states.csv").conditional_volatility, later.conditional_volatility[:1400])
    run("forecast fit.json --every-origin --horizon 5 -o all.csv")
    assert pd.read_csv("all.csv").shape == (1400, 6)
    assert "own model" in run("forecast fit.json --dist t", 1).err


@pytest.mark.usefixtures("prices")
def test_select_and_backtest(run):
    assert strict(run("select p.csv -k 1,3 --json").out)["best_k"] == 3
    report = strict(run("backtest p.csv -k 3 --refit-every 400 --horizons 1,5 --baselines GARCH --json").out)
    assert [row["model"] for row in report["scores"]] == ["MSM", "GARCH"]


def test_simulated_returns_read_back(run, returns, tmp_path):
    run("simulate -k 3 -n 1500 --m0 1.6 --sigma 1.2 --b 5 --gamma-k 0.3 -o s.csv --plot s.png")
    np.testing.assert_allclose(jaxmsm.read_returns("s.csv").squeeze(), returns)
    assert (tmp_path / "s.png").stat().st_size > 10_000


@pytest.mark.slow
def test_names_stay_text(run, tmp_path):
    panel = pd.concat({name: simulated(seed) for seed, name in enumerate([*NAMES, "a\x1b[2Jb"])}, axis=1)
    prices_of(panel).assign(flat=1.0).to_csv("panel.csv")
    printed = run("fit panel.csv -k 3 -o fits.csv --plot fit.svg").out
    assert all(name in printed for name in NAMES)
    assert "\x1b" not in printed
    assert "constant" in printed
    assert pd.read_csv("fits.csv").name.tolist()[:4] == ["'=1+1", *NAMES[1:]]
    assert len(list(tmp_path.glob("fit-*.svg"))) == 5
    assert "$x^$" in (tmp_path / "fit-3-_x_.svg").read_text()


@pytest.mark.usefixtures("prices")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit", "FILE or --example"),
        ("fit nowhere.csv", "No such file"),
        ("fit --example dow", "one of sp500"),
        ("fit p.csv -k 0", "k must"),
        ("fit p.csv -k 40 --method exact", "too large"),
        ("fit p.csv --fix m0=3", "m0 must"),
        ("fit p.csv --fix m0", "name=value"),
        ("fit p.csv --column Open", "no column"),
        ("fit p.csv -o p.csv", "never overwritten"),
        ("filter p.csv -o link.csv", "never overwritten"),
        ("forecast early.csv --update p.csv -o ./p.csv", "never overwritten"),
        ("fit p.csv -o missing/fit.json", "folder does not exist"),
        ("fit p.csv --plot picture.doc", "picture format"),
        ("select p.csv -k 5-2", "rising ranges"),
        ("simulate --m0 2", "m0 must"),
        ("simulate -n 0", "n must"),
    ],
)
def test_errors_name_the_cause_and_lose_nothing(run, line, cause, tmp_path):
    os.link("p.csv", "link.csv")
    before = (tmp_path / "p.csv").read_bytes()
    captured = run(line, code=1)
    assert cause in captured.err
    assert (captured.out, (tmp_path / "p.csv").read_bytes()) == ("", before)


def test_help_loads_nothing_heavy():
    script = "import sys, jaxmsm.cli; print({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def command(line, tmp_path):
    environment = os.environ | {"JAXMSM_CACHE_DIR": str(tmp_path / "cache")}
    return {"args": [sys.executable, "-m", "jaxmsm", *line.split()], "cwd": tmp_path, "env": environment, "text": True}


@pytest.mark.usefixtures("prices")
@pytest.mark.slow
def test_the_cache_is_private_optional_shared_between_lengths_and_heals(tmp_path):
    def evaluate(file, extra=""):
        line = f"fit {file} -k 3 --fix m0=1.5,sigma=1,b=3,gamma_k=0.5 {extra}"
        return subprocess.run(**command(line, tmp_path), capture_output=True, check=True)

    def entries():
        return sorted((tmp_path / "cache").rglob("*-cache"))

    uncached = evaluate("p.csv", "--no-cache")
    assert not entries()
    evaluate("early.csv")
    written = entries()
    assert written[0].parent.stat().st_mode & 0o077 == 0
    biggest = max(written, key=lambda entry: entry.stat().st_size)
    biggest.write_bytes(b"rubbish")
    healed = evaluate("p.csv")
    assert (healed.stdout, healed.stderr) == (uncached.stdout, uncached.stderr)
    assert entries() == written
    assert biggest.stat().st_size > 1000


@pytest.mark.slow
def test_a_killed_run_resumes_in_a_new_process(run, tmp_path):
    prices_of(pd.concat([simulated(n) for n in range(100)], axis=1)).to_csv("panel.csv")
    with subprocess.Popen(**command("fit panel.csv -k 3 -o fits.json", tmp_path), stderr=subprocess.DEVNULL) as process:
        while len(list(tmp_path.glob("fits.json.parts/*.json"))) < 1 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    finished = sum(len(json.loads(part.read_text())["fits"]) for part in tmp_path.glob("fits.json.parts/*.json"))
    assert 3 <= finished < 100
    assert f"({finished} settled already)" in run("fit panel.csv -k 3 -o fits.json").err
    assert jaxmsm.load("fits.json").to_frame().loglikelihood.count() == 100


def test_a_daily_job_keeps_its_state_and_matches_python(run, returns, tmp_path):
    prices = prices_of(returns).rename("Close").round(4)
    prices.iloc[:-2].to_csv("download.csv")
    run("fit download.csv -k 3 -o state.json")
    result = jaxmsm.fit(jaxmsm.read_returns("download.csv"), k=3)
    for stop, count in ((-1, 1), (None, 1), (None, 0)):
        prices.iloc[-30:stop].to_csv("download.csv")
        captured = run("forecast state.json --update download.csv --save state.json --horizon 1 --json")
        result = result.update(jaxmsm.read_returns("download.csv")) if count else result
        assert f"over {count} new" in captured.err
        assert "Warning" not in captured.err
        assert strict(captured.out)["forecast"][0]["value_at_risk"] == pytest.approx(result.risk().value_at_risk[1])
    assert jaxmsm.load("state.json").nobs == 1500
    before = (tmp_path / "state.json").read_bytes()
    prices_of(simulated(1, 1510)).to_csv("other.csv")
    assert "another series" in run("forecast state.json --update other.csv --save state.json", 1).err
    assert "never overwritten" in run("forecast state.json --update other.csv --save other.csv", 1).err
    assert "never overwritten" in run("forecast other.csv --save other.csv", 1).err
    assert (tmp_path / "state.json").read_bytes() == before


def test_a_saved_panel_is_forecast_updated_and_kept_whole(run):
    prices = prices_of(pd.concat([simulated(seed) for seed in range(3)], axis=1)).assign(flat=1.0)
    prices.iloc[:-2].to_csv("early.csv"), prices.iloc[:-1].to_csv("next.csv"), prices.to_csv("all.csv")
    run("fit early.csv -k 3 -o fits.json")
    expected = jaxmsm.load("fits.json").update(jaxmsm.read_returns("next.csv"))
    report = strict(run("forecast fits.json --update next.csv --save fits.json --horizon 1 --json -o var.csv").out)
    found = {each["fit"]["name"]: each["forecast"][0]["value_at_risk"] for each in report["forecasts"]}
    assert found == pytest.approx({name: expected[name].risk().value_at_risk[1] for name in ("s0", "s1", "s2")})
    assert [each["name"] for each in report["failures"]] == ["flat"]
    assert pd.read_csv("var.csv").name.tolist() == ["s0", "s1", "s2"]
    assert "Warning" not in run("forecast fits.json --column s1 --update all.csv --save fits.json --horizon 1").err
    assert [fit.nobs for fit in jaxmsm.load("fits.json").values()] == [1499, 1500, 1499, 1498]
    assert "flat has no forecast" in run("forecast fits.json --horizon 1").out


def test_missing_and_unusual_labels_are_strict_json(run, sp500):
    for series, origin in ((sp500[:300], None), (sp500[:300].to_period("D"), "2000-03-14")):
        evaluated(series).update([0.1]).save("fit.json")
        assert strict(run("forecast fit.json --horizon 1 --json").out)["origin"] == origin
        assert len(strict(run("filter fit.json --json").out)["steps"]) == 301


@pytest.mark.parametrize("command", ["", "fit", "filter", "forecast", "select", "backtest", "simulate"])
def test_help_gives_no_type_for_a_flag(run, command):
    assert "bool" not in run(f"{command} --help").out.lower()


@pytest.mark.slow
def test_a_cache_that_lost_a_time_stamp_goes_on_growing(tmp_path):
    subprocess.run(**command("simulate -k 2 -n 5", tmp_path), capture_output=True, check=True)
    before = len(list(tmp_path.rglob("*-cache")))
    next(tmp_path.rglob("*-atime")).unlink()
    subprocess.run(**command("simulate -k 3 -n 9", tmp_path), capture_output=True, check=True)
    assert len(list(tmp_path.rglob("*-cache"))) > before
