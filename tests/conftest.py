import os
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


def evaluated(returns, k=3, method="auto", **changes):
    """A result at known parameters, with nothing estimated."""
    import jaxmsm

    options = {"dist": "t" if "nu" in changes else "normal", "leverage": "lam" in changes}
    options |= {name: changes.pop(name) for name in ("zeros", "tick") if name in changes}
    return jaxmsm.fit(returns, k=k, method=method, fixed=TRUTH | changes, **options)


def simulated(seed, n=1500, k=3, **changes):
    import jaxmsm

    with jax.enable_x64(True):
        returns = jaxmsm.simulate(jaxmsm.MSM.binomial(k, **TRUTH | changes), seed, n).returns
    return pd.Series(np.asarray(returns), pd.bdate_range("2000-01-03", periods=n), name=f"s{seed}")


@pytest.fixture(scope="session")
def returns():
    return simulated(0)


@pytest.fixture(scope="session")
def fitted(returns):
    import jaxmsm

    return jaxmsm.fit(returns, k=3)
