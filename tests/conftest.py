import gc
import os
import shlex
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("JAXMSM_REFERENCE_DATA", ROOT.parent / "shared"))

# Compiling is most of a test's time. So processes share their programs, and except in the fallback's run, which
# checks what XLA makes of the JAX filters, those are optimised less. Another jaxlib may abort on these flags.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / "build" / "compiled"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
if jax.__version_info__ < (0, 11) and os.environ.get("JAXMSM_BACKEND") != "jax":
    flags = ["cpu_use_fusion_emitters=false", "backend_optimization_level=0", "cpu_parallel_codegen_split_count=1"]
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))
# Tracing makes millions of lasting objects, which the collector would scan again and again.
gc.set_threshold(100_000)


def pytest_runtest_teardown(item, nextitem):
    """Each compiled program holds memory mappings, and XLA crashes at Linux's usual limit of 65,530 for a process."""
    maps = Path("/proc/self/maps")
    is_due = item.get_closest_marker("slow") or (nextitem is not None and nextitem.path != item.path)
    if is_due and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip("needs the outside reference data: set JAXMSM_REFERENCE_DATA to its folder")
    return SHARED


def percent_returns(prices):
    return 100 * np.log(prices.dropna()).diff().iloc[1:]


@pytest.fixture(scope="session")
def sp500():
    from arch.data import sp500

    return percent_returns(sp500.load()["Adj Close"]).rename("sp500")


@pytest.fixture(scope="session")
def reference_series(shared, sp500):
    prices = pd.read_csv(shared / "data" / "fx_1973_2002.csv", index_col=0, parse_dates=True)
    return {name: percent_returns(prices[name]) for name in prices} | {"sp500": sp500}


TRUTH = {"m0": 1.6, "sigma": 1.2, "b": 5.0, "gamma_k": 0.3}
ADAPTIVE = {"mu": 0.05, "nu": 7.0, "skew": -0.3, "lam": 0.12, "theta": 0.9, "leverage": "adaptive"}


def evaluated(returns, k=3, method="auto", **changes):
    """A result at known parameters, with nothing estimated."""
    import jaxmsm

    options = {
        "dist": "skewt" if "skew" in changes else "t" if "nu" in changes else "normal",
        "leverage": "lam" in changes,
    }
    options |= {name: changes.pop(name) for name in ("zeros", "tick", "leverage") if name in changes}
    return jaxmsm.fit(returns, k=k, method=method, fixed=TRUTH | changes, **options)


def simulated(seed, n=1500, k=3, **changes):
    import jaxmsm

    changes = {"leverage": "lam" in changes} | changes
    with jax.enable_x64(True):
        returns = jaxmsm.simulate(jaxmsm.MSM.binomial(k, **TRUTH | changes), seed, n).returns
    return pd.Series(np.array(returns), pd.bdate_range("2000-01-03", periods=n), name=f"s{seed}")


def correlated_panel(n=1500):
    """Independent sizes, and signs that mostly follow a common one."""
    rng, sizes = np.random.default_rng(0), pd.DataFrame({name: simulated(i, n) for i, name in enumerate("abc")}).abs()
    return sizes * np.sign(1.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)) * [1, 1, 0.5])


BETAS = np.array([0.8, 1.0, 1.4, 1.1, 0.6])
# Options that leave little to fit, or to compile.
STEADY = {"k": 3, "preset": None, "fixed": {name: TRUTH[name] for name in ("m0", "b", "gamma_k")}}


def factor_panel(n=1200):
    """One market, and a residual of each asset's own."""
    residuals = pd.DataFrame({name: simulated(i, 1200)[:n] for i, name in enumerate("abcde", 1)})
    return np.outer(simulated(0, 1200)[:n], BETAS) + 0.6 * residuals


WORLD_CALENDARS = {"tokyo": "15:00 Asia/Tokyo", "london": "16:30 Europe/London"}
WORLD_CALENDARS |= dict.fromkeys(["boston", "ny"], "16:00 America/New_York")


def world_panel(n, holidays=True):
    """Four markets see one stream of news up to their closes. Tokyo and London have holidays, which a return spans."""
    rng = np.random.default_rng(8)
    news = (rng.standard_t(8, (n + 1, 3)) * [0.4, 0.55, 0.6]).cumsum().reshape(-1, 3)
    prices = news[:, [0, 1, 2, 2]] + 0.45 * np.random.default_rng(9).standard_t(8, (n + 1, 4)).cumsum(0)
    prices = pd.DataFrame(prices, pd.bdate_range("2015-01-01", periods=n + 1), list(WORLD_CALENDARS))
    if holidays:
        prices.iloc[13::23, 0] = prices.iloc[17::41, 1] = np.nan
    return prices.apply(lambda own: own.dropna().diff()).iloc[1:]


def world_rates(dates):
    """Dollars for a yen, a pound and a franc, from a week before the dates to a week after."""
    dates = pd.bdate_range(dates[0] - pd.Timedelta(days=7), dates[-1] + pd.Timedelta(days=7))
    steps = np.random.default_rng(10).standard_t(8, (len(dates), 3)) * [0.007, 0.003, 0.003]
    return pd.DataFrame(np.exp((steps - steps.mean(0)).cumsum(0)) * [0.009, 1.45, 1.02], dates, ["JPY", "GBP", "CHF"])


@pytest.fixture(scope="session")
def returns():
    return simulated(0)


@pytest.fixture(scope="session")
def fitted(returns):
    import jaxmsm

    return jaxmsm.fit(returns, k=3)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command line in this process, where its programs are already compiled."""
    from jaxmsm import cli
    from jaxmsm.cli import job

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(job, "configure_cache", lambda wanted: None)

    def invoke(line, code=0):
        monkeypatch.setattr(sys, "argv", ["jaxmsm", *(shlex.split(line) if '"' in line else line.split())])
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            with pytest.raises(SystemExit) as ending:
                cli.main()
        captured = capsys.readouterr()
        assert ending.value.code == code, captured.err
        assert "Unexpected" not in captured.err
        return captured

    return invoke


def prices_of(returns):
    start = returns.iloc[:1].shift(-1, freq="B") * 0
    return 100 * np.exp(pd.concat([start, returns]).cumsum() / 100).rename_axis("Date")


@pytest.fixture
def prices(returns, tmp_path):
    prices_of(returns).to_csv(tmp_path / "p.csv")
    prices_of(returns).iloc[:1401].to_csv(tmp_path / "early.csv")
