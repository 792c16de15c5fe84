"""Several of our own models in one backtest, and `compare`."""

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, simulated
from own_terms import Linear

import jaxmsm
from jaxmsm import Spec
from jaxmsm.errors import InputError, ShortSampleWarning

LOAD = pd.Series(np.random.default_rng(0).normal(size=700), simulated(0, 700).index, name="load")
RETURNS = simulated(0, 700) * np.exp(0.5 * LOAD)
PLAIN = Spec(3, fixed={name: TRUTH[name] for name in ("m0", "b", "gamma_k")})
MINE, DATA = PLAIN.replace(factors=[Linear(0.0)]), {"inputs": {"load": LOAD}}
PLAN = {"refit_every": 200, "horizons": [1, 5], "baselines": []}


@pytest.mark.slow
def test_each_named_spec_scores_as_it_does_alone_and_compare_repeats_the_tests():
    specs = {"plain": PLAIN, "mine": MINE, "linear": (PLAIN, {"variance_x": LOAD})}
    test = jaxmsm.backtest(RETURNS, specs, data=DATA, **PLAN | {"baselines": ["GARCH"]})
    assert list(test.scores.index) == [*specs, "GARCH"]
    for name, spec, data in (("plain", PLAIN, None), ("mine", MINE, DATA), ("linear", MINE, DATA)):
        alone = jaxmsm.backtest(RETURNS, spec, data=data, **PLAN)
        np.testing.assert_allclose(test.forecasts.loc[name], alone.forecasts.loc["MSM"], rtol=1e-6)
        np.testing.assert_allclose(test.params.loc[name].sigma, alone.params.sigma, rtol=1e-6)

    compared = jaxmsm.compare(-test.forecasts.log_score.unstack("model")[test.scores.index])
    pd.testing.assert_frame_equal(compared.iloc[:, 1:4], test.tests.loc["log_score", 1])
    assert compared.dm_statistic["mine"] < -3
    assert compared.in_confidence_set.to_dict() == {"plain": False, "mine": True, "linear": True, "GARCH": False}
    assert "against plain" in test.summary()


@pytest.mark.slow
def test_a_factors_later_inputs_never_reach_an_earlier_forecast():
    changed = {"inputs": {"load": LOAD.where(np.arange(700) <= 500, 9)}}
    before, after = (jaxmsm.backtest(RETURNS, MINE, data=data, **PLAN).forecasts.loc["MSM"] for data in (DATA, changed))
    pd.testing.assert_frame_equal(before.loc[: LOAD.index[500]], after.loc[: LOAD.index[500]])
    assert not before.equals(after)


@pytest.mark.slow
def test_a_portfolio_takes_several_specs_too():
    panel = pd.DataFrame({"a": RETURNS, "b": RETURNS + simulated(1, 700)})
    plan = {"weights": [0.5, 0.5], "refit_every": 400, "baselines": ["HS"], "data": DATA}
    test = jaxmsm.backtest(panel, {"plain": PLAIN, "mine": MINE}, **plan)
    pd.testing.assert_frame_equal(test.forecasts.loc["mine"], jaxmsm.backtest(panel, MINE, **plan).forecasts.loc["MSM"])
    assert test.scores.fz0.idxmin() == "mine"


@pytest.mark.parametrize(
    ("specs", "more", "cause"),
    [
        ({}, {}, "is empty"),
        ({"GARCH": PLAIN}, {}, "no baseline has"),
        ({"plain": 8}, {}, "must be a jaxmsm.Spec"),
        ({"a": PLAIN, "b": PLAIN}, {"data": DATA}, "inputs, which none of the Specs uses"),
        ({"a": (PLAIN, {})}, {"variance_x": LOAD}, "variance_x, which none of the Specs uses"),
        ({"a": MINE}, {"data": {"input": LOAD}}, "Did you mean 'inputs'"),
        ({"a": (PLAIN, {"implies": LOAD})}, {}, "a: .*Did you mean 'implied'"),
        ({"a": PLAIN, "b": Spec(dist="t")}, {"dist": "t"}, "b: dist was given both"),
        ({"a": PLAIN, "b": PLAIN.replace(zeros="missing")}, {}, "give it to all"),
    ],
)
def test_specs_that_cannot_be_compared_are_refused(specs, more, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.backtest(RETURNS.round(1), specs, **more)


def test_compare_aligns_dates_and_takes_any_table():
    losses = pd.DataFrame(np.random.default_rng(0).normal([0, 0.5, 0], size=(400, 3)), LOAD.index[:400], list("abc"))
    table = jaxmsm.compare({"a": losses.a, "b": losses.b[50:], "c": losses.c[::-1]})
    assert list(table) == ["mean_loss", "dm_statistic", "dm_pvalue", "mcs_pvalue", "in_confidence_set"]
    np.testing.assert_allclose(table.mean_loss, losses[50:].mean())
    pd.testing.assert_frame_equal(table, jaxmsm.compare(losses[50:].to_numpy()).set_axis(table.index))
    assert (table.dm_pvalue["b"] < 0.01 < table.dm_pvalue["c"], list(table.in_confidence_set)) == (
        True,
        [True, False, True],
    )
    with pytest.warns(ShortSampleWarning, match="too few"):
        assert jaxmsm.compare(losses, horizon=100).in_confidence_set.all()


@pytest.mark.parametrize(
    ("losses", "cause"),
    [
        (LOAD, "a column for each model"),
        ({"a": LOAD}, "two or more"),
        ({"a": [1.0, 2.0], "b": [1.0]}, "differ in length"),
        ({"a": ["x"], "b": [1.0]}, "must be numbers"),
        ({"a": LOAD[:9], "b": LOAD[9:]}, "no date on which every model"),
        ({"a": LOAD, "b": LOAD + np.inf}, "'b' are infinite"),
    ],
)
def test_bad_losses_are_refused(losses, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.compare(losses)


def test_dated_losses_are_compared_in_the_order_of_their_dates():
    noise = np.random.default_rng(0).normal(size=(400, 2))
    losses = pd.DataFrame(noise, LOAD.index[:400], list("ab")).rolling(5).mean()
    pd.testing.assert_frame_equal(jaxmsm.compare(losses.sample(frac=1, random_state=0), 5), jaxmsm.compare(losses, 5))
