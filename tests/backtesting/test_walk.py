"""`walk_forward`, against a loop over `fit` and `update`."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, prices_of, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.backtesting import walk
from jaxmsm.errors import DataWarning, InputError, JaxmsmWarning

PANEL = pd.concat([simulated(seed, 900) for seed in range(3)], axis=1)
PLAN = {"window": 300, "refit_every": 280, "horizons": (5, 1)}
SPEC = jaxmsm.Spec(3, cov_type=None)
FEAR = pd.Series(20 * np.exp(0.03 * np.random.default_rng(0).normal(size=900).cumsum()), PANEL.index)
VOTES = pd.bdate_range(PANEL.index[0], periods=1000)[3::20]


def by_loop(returns, first, split, stop, spec=SPEC, data=None):
    """Give the variances of 1 and 5 steps for the rows from `split` to `stop`, from a fit that ends before them."""
    fit = jaxmsm.fit(returns[first:split], spec, data=data).update(returns[split : stop - 1], data=data)
    return fit.forecast(5, start=split - first - 1).cumulative_variance[["h.1", "h.5"]].to_numpy()


def of_series(table, name):
    return table.xs(name, axis=1, level="series")


@pytest.mark.parametrize("scheme", ["expanding", "rolling"])
def test_it_equals_a_loop_that_shifts_each_forecast(scheme, monkeypatch):
    monkeypatch.setattr(walk, "_REFITS_AT_ONCE", 5)
    monkeypatch.setattr(walk, "_FORECASTS_AT_ONCE", 2000)
    panel = PANEL.mask(np.arange(2700).reshape(900, 3) % 50 == 0)
    table = jaxmsm.walk_forward(panel, SPEC, scheme=scheme, **PLAN)
    assert (table.index.equals(panel.index[300:]), list(table[5]), table.columns.names) == (
        True,
        list(panel),
        ["horizon", "series"],
    )
    for name in ("s0", "s2"):
        windows = [
            (split - 300 if scheme == "rolling" else 0, split, min(split + 280, 900)) for split in (300, 580, 860)
        ]
        np.testing.assert_allclose(
            of_series(table, name), np.vstack([by_loop(panel[name], *each) for each in windows]), rtol=1e-6
        )


@pytest.mark.slow
def test_lags_and_drivers_are_forecast_as_a_fit_forecasts_them_to_the_last_row():
    spec, data = SPEC.replace(lags=1, fixed=TRUTH), {"implied": FEAR, "events": {"vote": VOTES}}
    table = jaxmsm.walk_forward(PANEL, spec, data=data, **PLAN | {"window": 700})
    np.testing.assert_allclose(of_series(table, "s1"), by_loop(PANEL.s1, 0, 700, 900, spec, data), rtol=1e-6)


@pytest.fixture(scope="module")
def ragged():
    panel = PANEL.copy()
    panel.iloc[:200, 1] = panel.iloc[:2, 0] = panel.iloc[500:540, 2] = panel.iloc[700:, 2] = np.nan
    return panel, jaxmsm.walk_forward(panel, SPEC, **PLAN)


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
@settings(max_examples=10)
@given(
    cut=st.sampled_from([300, 301, 521, 522, 579, 580, 581, 860]),
    later=st.sampled_from([9.0, 0.0, np.nan, np.inf, None]),
)
def test_a_row_ignores_its_own_return_and_all_later_ones(ragged, cut, later):
    panel, expected = ragged
    changed = panel[: cut + 1].copy() if later is None else panel.copy()
    changed.iloc[cut:] = -1.0 if later is None else later
    found = jaxmsm.walk_forward(changed, SPEC, **PLAN)
    np.testing.assert_allclose(found[: cut - 299], expected[: cut - 299], rtol=1e-9)


def test_a_series_joins_with_enough_history_and_has_no_forecast_while_it_is_silent(ragged):
    has_forecast = ragged[1][1].notna()
    rows = {name: 300 + np.flatnonzero(has_forecast[name]) for name in has_forecast}
    assert rows["s0"].tolist() == [*range(300, 900)]
    assert rows["s1"].tolist() == [*range(580, 900)]
    assert rows["s2"].tolist() == [*range(300, 521), *range(541, 721)]


def test_a_series_with_its_own_dates_steps_by_those():
    own = PANEL.s1.drop(PANEL.index[[10, 310, 311]])
    table = jaxmsm.walk_forward({"all": PANEL.s0, "own": own}, SPEC, **PLAN)
    found = of_series(table, "own")
    np.testing.assert_allclose(found.loc[own.index[299:577]], by_loop(own, 0, 299, 577), rtol=1e-6)
    assert found.dropna().index.equals(own.index[299:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
@settings(max_examples=8)
@given(gaps=st.sets(st.integers(700, 745), min_size=3, max_size=30), date=st.integers(702, 745))
def test_an_event_is_placed_by_the_gaps_so_far_and_never_by_later_ones(gaps, date):
    """Each row equals the forecast of a fit that ends the day before, and so cannot know of later gaps."""
    votes = pd.DataFrame({"date": VOTES.union(VOTES + pd.offsets.BDay(7))})
    data = {"events": {"vote": votes.assign(timing=np.resize(["before", "after", "unknown"], len(votes)))}}
    spec = SPEC.replace(fixed=TRUTH | {"vote": 2.0, "vote_after": 0.7})
    returns = PANEL.s0.mask(np.isin(np.arange(900), list(gaps)))
    table = jaxmsm.walk_forward(returns, spec, data=data, **PLAN | {"window": 700})
    for row in range(date - 2, date + 3):
        expected = jaxmsm.fit(returns[:row], spec, data=data).forecast(5).cumulative_variance[["h.1", "h.5"]]
        np.testing.assert_allclose(table.iloc[row - 700], expected.iloc[0], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
def test_the_spacing_of_later_dates_does_not_change_an_earlier_prior():
    weekly = pd.date_range(PANEL.index[400], periods=500, freq="7D")
    mixed, spec = PANEL.s0.set_axis(PANEL.index[:400].append(weekly)), SPEC.replace(prior="default")
    found = jaxmsm.walk_forward(mixed, spec, **PLAN)
    np.testing.assert_allclose(found[:100], by_loop(mixed, 0, 300, 400, spec), rtol=1e-6)
    test = jaxmsm.backtest(mixed, spec, window=300, refit_every=600, horizons=[1], baselines=[])
    np.testing.assert_allclose(test.forecasts.variance_1[:100], found[1].s0[:100], rtol=1e-6)


def test_prices_that_are_filled_forward_get_a_warning_or_count_as_silence():
    halted = PANEL.s0.mask(PANEL.index >= PANEL.index[865], 0.0)
    with pytest.warns(DataWarning, match="s0: The last 35 returns are zero"):
        assert jaxmsm.walk_forward(halted, SPEC, **PLAN)[1].s0.count() == 600
    assert jaxmsm.walk_forward(halted, SPEC.replace(zeros="missing"), **PLAN)[1].s0.count() == 586


def test_a_stray_first_return_is_no_history():
    late = PANEL.s0.mask((PANEL.index > PANEL.index[0]) & (PANEL.index < PANEL.index[275]))
    assert jaxmsm.walk_forward(late, SPEC, **PLAN)[1].s0.first_valid_index() == PANEL.index[580]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_forecasts_that_a_wild_return_spoils_get_a_warning():
    with pytest.warns(DataWarning) as caught:
        jaxmsm.walk_forward(PANEL.s0.mask(PANEL.index == PANEL.index[880], 1e200), SPEC, **PLAN)
    assert f"s0: The forecasts from {PANEL.index[881].date()} on are not finite" in str(caught[-1].message)


def test_a_failed_refit_keeps_the_earlier_fit_and_a_bad_series_fails_alone():
    panel = PANEL.assign(text="a", new=PANEL.s0.mask(PANEL.index < PANEL.index[800]))
    panel.iloc[555:865, 1] = 0.5
    with pytest.warns(JaxmsmWarning) as caught:
        table = jaxmsm.walk_forward(panel, SPEC, scheme="rolling", **PLAN)
    said = " ".join(str(each.message) for each in caught)
    assert (
        f"s1: The refit at {panel.index[860].date()} failed, so the earlier fit is kept. The cause: returns is constant"
        in said
    )
    assert "text: It has no forecasts. The cause: returns must be numbers" in said
    assert "new never had 300 rows of history" in said
    assert table[1].count().tolist() == [600, 600, 600, 0, 0]
    with warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
        np.testing.assert_allclose(of_series(table, "s1")[280:], by_loop(panel.s1, 280, 580, 900), rtol=1e-6)


def test_an_infinite_return_counts_as_missing():
    is_bad = PANEL.index == PANEL.index[400]
    with pytest.warns(DataWarning, match=f"s0: The return of {PANEL.index[400].date()} is infinite"):
        found = jaxmsm.walk_forward({"s0": PANEL.s0.mask(is_bad, np.inf)}, SPEC, **PLAN)
    pd.testing.assert_frame_equal(found, jaxmsm.walk_forward({"s0": PANEL.s0.mask(is_bad)}, SPEC, **PLAN))


@pytest.mark.parametrize(
    ("panel", "options", "cause"),
    [
        (PANEL, {"window": 1000}, "window is 1,000, but the data has only 900 rows"),
        (PANEL, {"window": 900}, "leaves none to forecast"),
        (PANEL, {"window": 0.5}, "window must be a whole number"),
        (PANEL, {"horizons": (0, 5)}, "Each of horizons must be a whole number from 1"),
        (PANEL, {"horizons": ()}, "horizons is empty"),
        (PANEL, {"refit_every": 0}, "refit_every must be"),
        (PANEL, {"scheme": "roling"}, "Did you mean"),
        (PANEL, {"client": "tcp"}, "client must be"),
        (PANEL[::-1], {}, "No series could be read. s0: The dates of returns are not in increasing order"),
        (PANEL * 0 + 1, {}, "No series has a forecast.*constant"),
    ],
)
def test_bad_requests_name_the_cause(panel, options, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.walk_forward(panel, SPEC, **PLAN | options)


def test_the_command_gives_the_same_table(run):
    prices_of(PANEL).to_csv("panel.csv")
    line = "walk-forward panel.csv -k 3 --window 300 --refit-every 280 --horizons 1,5"
    assert "give all 1,800 rows" in " ".join(run(f"{line} -o walk.csv").out.split())
    written = pd.read_csv("walk.csv", index_col=[0, 1], parse_dates=[0])
    np.testing.assert_allclose(written.variance_5.unstack(), jaxmsm.walk_forward(PANEL, SPEC, **PLAN)[5], rtol=1e-3)
    document = json.loads(run(f"{line} --json").out)
    assert (document["horizons"], list(document["forecasts"][0])) == (
        [1, 5],
        ["date", "name", "variance_1", "variance_5"],
    )
    assert "only 900 rows" in run("walk-forward panel.csv", code=1).err
