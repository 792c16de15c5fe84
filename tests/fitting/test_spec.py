"""One `Spec` and one `data`, through every workflow, and what they refuse."""

import copy
import dataclasses
import json
import pickle
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from conftest import ROOT, TRUTH, simulated
from own_terms import Linear, Momentum, Rising, TwoHumps

import jaxmsm
from jaxmsm import Spec
from jaxmsm.errors import InputError

CASCADE = {name: TRUTH[name] for name in ("m0", "b", "gamma_k")}
DATES = pd.bdate_range("2000-01-03", periods=620)
LOAD = pd.Series(np.random.default_rng(0).normal(size=len(DATES)), DATES, name="load")
PANEL = pd.DataFrame({name: simulated(n, 600) + simulated(9, 600) for n, name in enumerate("abc")})
PANEL = PANEL.mul(np.exp(0.25 * LOAD[:600]), axis=0)
OURS, THEIRS = Spec(3, fixed=CASCADE), Spec(3, fixed=CASCADE, factors=[Linear(0.0)])

WORKFLOWS = {
    "fit": lambda spec, **more: jaxmsm.fit(PANEL.a, spec, **more),
    "fit_many": lambda spec, **more: jaxmsm.fit_many(PANEL, spec, **more),
    "walk_forward": lambda spec, **more: jaxmsm.walk_forward(PANEL, spec, window=400, horizons=5, **more),
    "select_k": lambda spec, **more: jaxmsm.select_k(PANEL.a, [2, 3], spec=spec, **more),
    "backtest": lambda spec, **more: jaxmsm.backtest(
        PANEL.a, spec, baselines=[], refit_every=200, horizons=[1, 5], **more
    ),
    "copula": lambda spec, **more: jaxmsm.fit_portfolio(PANEL, spec, **more),
    "factor": lambda spec, **more: jaxmsm.fit_portfolio(PANEL, spec, structure="factor", **more),
    "portfolio backtest": lambda spec, **more: jaxmsm.backtest(
        PANEL, spec, weights=[0.5, 0.3, 0.2], baselines=[], refit_every=300, **more
    ),
}
FIGURES = {
    "fit": lambda res: [*res.params, res.std_err.iloc[-1], *res.forecast(3).variance.iloc[0]],
    "fit_many": lambda fits: fits.to_frame().loglikelihood,
    "walk_forward": lambda table: table,
    "select_k": lambda chosen: chosen.table[["loglikelihood", "out_of_sample"]],
    "backtest": lambda test: test.forecasts,
    "copula": lambda portfolio: portfolio.risk([0.5, 0.3, 0.2], horizon=2, paths=2000),
    "factor": lambda portfolio: portfolio.risk([0.5, 0.3, 0.2], horizon=2, paths=2000),
    "portfolio backtest": lambda test: test.forecasts,
}


def test_a_spec_never_changes_and_equals_its_copies():
    fixed, weights = {"b": 3.0}, np.zeros(())
    spec = Spec(4, fixed=fixed, factors=[Momentum(weights)], lags=[5, 1], prior={"m0": [1.4, 0.1]}, dist=TwoHumps)
    twin = copy.deepcopy(spec)
    fixed["b"], weights[...] = 9, 9
    assert spec == twin == pickle.loads(pickle.dumps(spec)) == spec.replace() != spec.replace(factors=[Momentum(1.0)])
    assert len({spec, twin, Spec(), Spec(8, mean="auto")}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.k = 5
    with pytest.raises(TypeError):
        spec.fixed["b"] = 2


@pytest.mark.parametrize("workflow", WORKFLOWS)
@pytest.mark.parametrize(
    ("spec", "more", "cause"),
    [
        (Spec(dist="t"), {"dist": "t"}, "dist was given both in the Spec and as a keyword"),
        (Spec(zeros="auto"), {"zeros": "keep"}, "zeros was given both"),
        (Spec(cov_type="hac"), {"cov_type": "robust"}, "cov_type was given both"),
        (Spec(), {"data": {"implied": LOAD}, "implied": LOAD}, "implied was given both in data and as a keyword"),
        (Spec(), {"data": {"event": DATES}}, "unknown key 'event'. Did you mean 'events'"),
        (Spec(), {"data": {"inputs": LOAD}}, "inputs are read by factors"),
        (Spec(), {"data": LOAD.to_frame()}, "data must be a mapping"),
    ],
)
def test_what_is_given_twice_or_in_vain_is_refused(workflow, spec, more, cause):
    with pytest.raises(InputError, match=cause):
        WORKFLOWS[workflow](spec, **more)


@pytest.mark.parametrize("method", ["update", "forecast", "risk", "simulate"])
@pytest.mark.parametrize(
    ("data", "cause"), [({"variance": LOAD}, "Did you mean 'variance_x'"), ({"implied": LOAD}, "made without")]
)
def test_a_result_refuses_data_that_it_does_not_read(fitted, method, data, cause):
    with pytest.raises(InputError, match=cause):
        getattr(fitted, method)(*[[0.1]] * (method == "update"), data=data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"levrage": True}, "Did you mean 'leverage'"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"k": 0}, "k must be"),
    ],
)
def test_a_bad_option_is_refused_when_the_spec_is_made(options, cause):
    for make in (Spec, Spec().replace):
        with pytest.raises(InputError, match=cause):
            make(**options)


@pytest.mark.slow
def test_a_portfolio_has_its_preset_only_without_a_spec():
    with_k = jaxmsm.fit_portfolio(PANEL, 3, fixed=CASCADE).margins["a"]
    assert with_k.spec == OURS.replace(preset="forecast")
    assert jaxmsm.fit_portfolio(PANEL, OURS).margins["a"].loglikelihood == pytest.approx(
        jaxmsm.fit(PANEL.a, OURS).loglikelihood
    )


@pytest.mark.parametrize(
    "workflow", [pytest.param(name, marks=[pytest.mark.slow] * (name != "fit")) for name in WORKFLOWS]
)
def test_a_linear_factor_gives_what_variance_x_does_in_any_units(workflow):
    load = 5e4 + 1e3 * LOAD
    ours = WORKFLOWS[workflow](OURS, data={"variance_x": load})
    theirs = WORKFLOWS[workflow](THEIRS, data={"inputs": {"load": load}})
    np.testing.assert_allclose(FIGURES[workflow](theirs), FIGURES[workflow](ours), rtol=1e-6)


@pytest.mark.slow
def test_each_series_can_have_inputs_of_its_own():
    inputs = {name: {"load": sign * LOAD} for name, sign in zip("abc", (1, -1, 2), strict=True)}
    fits = jaxmsm.fit_many(PANEL[:-5], THEIRS, data={"inputs": inputs}).update(PANEL, data={"inputs": inputs})
    for name in PANEL:
        alone = jaxmsm.fit(PANEL[name][:-5], THEIRS, inputs=inputs[name]).update(PANEL[name])
        assert fits[name].loglikelihood == pytest.approx(alone.loglikelihood)
    with pytest.raises(InputError, match="under 'market'"):
        WORKFLOWS["factor"](THEIRS, inputs=inputs)
    portfolio = WORKFLOWS["factor"](THEIRS, inputs=inputs | {"market": {"load": -LOAD}})
    assert portfolio.market.params["linear.slope"] < 0 < portfolio.margins["a"].params["linear.slope"]
    pd.testing.assert_frame_equal(
        portfolio.covariance(2), portfolio.covariance(2, data={"inputs": inputs | {"market": {"load": -LOAD}}})
    )


@pytest.mark.slow
def test_a_journal_resumes_a_users_factor_unless_its_code_has_changed(tmp_path, monkeypatch):
    from jaxmsm.results import estimating

    def run(spec):
        return jaxmsm.fit_many(PANEL, spec, inputs={"load": LOAD}, output=tmp_path / "fits.json")["a"].params.iloc[-1]

    asked, estimate = [], estimating.estimate_each
    monkeypatch.setattr(estimating, "estimate_each", lambda *job: asked.append(len(job[0])) or estimate(*job))
    edited = type("Linear", (Linear,), {"log_variance": lambda self, state, inputs: 2 * self.slope * inputs["load"]})
    assert run(THEIRS) == run(THEIRS) == pytest.approx(2 * run(THEIRS.replace(factors=[edited(0.0)])))
    assert asked == [3, 0, 3]


@pytest.mark.slow
@pytest.mark.parametrize("processes", [True, False])
def test_a_users_factor_and_density_reach_workers_that_cannot_import_them(processes, tmp_path):
    from distributed import Client, LocalCluster
    from test_panel import LOCAL

    class Layer(eqx.Module):
        slope: jax.Array = jaxmsm.parameter(0.1, low=0.0)

    class Local(jaxmsm.Factor):
        layer: Layer
        column: str = eqx.field(static=True, default="load")

        def log_variance(self, state, inputs):
            return self.layer.slope * inputs[self.column]

    class LocalHumps(TwoHumps):
        width: jax.Array = jaxmsm.parameter(1.0, 0.999, 1.001)

        def log_pdf(self, z):
            return super().log_pdf(z / self.width) - jax.numpy.log(self.width)

    spec, data = (
        OURS.replace(factors=[Local(Layer(0.1))], dist=LocalHumps, fixed=CASCADE | {"width": 1.0}),
        {"inputs": {"load": LOAD}},
    )
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=processes, protocol="tcp", **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        fits = jaxmsm.fit_many(PANEL, spec, data=data, client=client)
    assert fits["b"].status == "converged", fits["b"].message
    assert fits["b"].loglikelihood == pytest.approx(jaxmsm.fit(PANEL.b, spec, data=data).loglikelihood)
    fits.save(tmp_path / "fits.json")
    loaded = jaxmsm.load(tmp_path / "fits.json", spec.factors)["b"]
    assert type(loaded.model.density) is LocalHumps
    pd.testing.assert_frame_equal(loaded.risk(), fits["b"].risk())


@pytest.mark.slow
def test_the_market_of_a_factor_portfolio_has_the_assets_whole_spec():
    hours = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in DATES[:100] for hour in range(10, 16)])
    panel = PANEL.set_axis(hours).mul(np.where(hours.hour == 10, 3, 1), axis=0)
    spec = OURS.replace(
        seasonal=True, dist="t", leverage="adaptive", factors=[Momentum(0.0)], zeros="missing", units="percent"
    )
    portfolio = jaxmsm.fit_portfolio(panel, spec, structure="factor")
    assert portfolio.market.spec == spec
    risk = portfolio.conditional_risk([1 / 3] * 3).value_at_risk[-300:]
    assert risk.at_time("10:00").median() / risk.at_time("13:00").median() == pytest.approx(3, rel=0.25)


FITS = {
    "drivers": (
        Spec(3, preset="forecast"),
        {"events": {"vote": DATES[::20]}, "implied": 20 + LOAD, "variance_x": LOAD},
    ),
    "regression": (Spec(3, lags=[2], fixed={"gamma_1": "1/T"}), {"x": 3 + LOAD, "realized": PANEL.a**2 + np.exp(LOAD)}),
    "own": (
        Spec(
            3, factors=[Rising(0.1), Momentum(0.2)], fixed={"momentum.weight": 0.3}, prior={"rising.slope": (0.2, 0.1)}
        ),
        {"inputs": {"load": LOAD}},
    ),
    "missing zeros": (Spec(2, D=3, probs="free", zeros="missing", method="nested", starts={"sigma": 2.0}), {}),
    "censored zeros": (Spec(3, zeros="censor", dist=TwoHumps, mean="constant", fixed={"b": 1}, method="grouped"), {}),
}


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.DataWarning")
@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_a_fit_carries_over_to_a_refit_a_file_and_an_optax_loop(name, tmp_path, x64):
    (spec, data), returns = FITS[name], PANEL.a.round(1)
    res = jaxmsm.fit(returns, spec, data=data)
    res.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json", [jax.tree.map(lambda x: 0.5 + 0 * x, each) for each in spec.factors])
    assert res.spec == loaded.spec == pickle.loads(pickle.dumps(res)).spec == spec

    @jax.jit
    @jax.value_and_grad
    def loss(net):
        return -jaxmsm.loglik(net.model, returns, res.method, res.inputs) - net.log_prior()

    net, adam = loaded.trainable, optax.adam(1e-3)
    np.testing.assert_allclose(list(net.params.values()), res.params, atol=1e-7)
    value, gradient = loss(net)
    assert -value - net.log_prior() == pytest.approx(res.loglikelihood, abs=1e-5)
    moved = optax.apply_updates(net, adam.update(gradient, adam.init(net))[0])
    assert value - 0.01 < loss(moved)[0] < value + 1, "it is at the fit's own mode, prior included"
    assert all(moved.params[fixed] == pytest.approx(res.params[fixed]) for fixed in spec.fixed or ())
    assert jaxmsm.evaluate(net.model, returns, method=res.method, data=data).loglikelihood == pytest.approx(
        res.loglikelihood
    )


@pytest.mark.parametrize(("name", "spec"), [("plain", Spec(3)), ("three-parameter", Spec(3, fixed={"gamma_1": "1/T"}))])
def test_an_older_file_gets_the_spec_that_it_was_fitted_with(name, spec):
    assert jaxmsm.load(ROOT / "tests" / "data" / "saved_40613ff" / f"fit-{name}.json").spec == spec


def test_an_older_files_default_prior_is_made_afresh_for_other_returns():
    spec = jaxmsm.load(ROOT / "tests" / "data" / "saved_40613ff" / "fit-preset.json").spec
    assert (spec.prior, spec.dist, spec.leverage, spec.mean) == ("default", "skewt", "adaptive", "constant")


def test_an_evaluated_model_can_be_refitted_and_trained(returns, fitted):
    res = jaxmsm.evaluate(jaxmsm.MSM.binomial(3, **TRUTH), returns)
    assert (res.spec, set(res.trainable.free)) == (Spec(3), set(TRUTH))
    with pytest.raises(InputError, match="free rate"):
        jaxmsm.evaluate(jaxmsm.MSM.from_rates([0.3, 0.0, 0.02], [1.5, 0.5]), returns).spec  # noqa: B018


@pytest.mark.parametrize(
    "optimizer",
    ["lbfgs", pytest.param("adam", marks=pytest.mark.slow), pytest.param("nelder-mead", marks=pytest.mark.slow)],
)
def test_a_fit_stops_on_the_bound_of_a_factors_range(optimizer):
    data, spec = {"inputs": {"load": -LOAD}}, OURS.replace(factors=[Rising(0.3)], optimizer=optimizer)
    res = jaxmsm.fit(PANEL.a, spec, data=data)
    assert (res.status, 0 < res.params["rising.slope"] < 1e-6) == ("converged", True)
    assert res.loglikelihood == pytest.approx(jaxmsm.fit(PANEL.a, OURS).loglikelihood, abs=1e-2)
    assert np.isnan(res.std_err["rising.slope"])
    assert "rising.slope is on a bound" in " ".join(res.notes)


def test_no_leaf_takes_a_trainable_out_of_a_factors_range():
    class Between(jaxmsm.Factor):
        free: jax.Array
        shares: jax.Array = jaxmsm.parameter(0.5, 0.2, 0.9)

        def log_variance(self, state, inputs):
            return self.free + self.shares.sum()

    net = jaxmsm.Trainable(Spec(2, factors=[Between(3.0, np.array([0.2, 0.6]))]))
    np.testing.assert_allclose(
        [net.params[f"between.{name}"] for name in ("free", "shares[0]", "shares[1]")], [3, 0.2, 0.6], atol=1e-5
    )
    for step in (-1e3, -3.0, 3.0, 1e3):
        (factor,) = jax.tree.map(lambda leaf, step=step: leaf + step, net).model.factors
        assert factor.free == pytest.approx(3 + step)
        assert jnp.all((factor.shares >= 0.2) & (factor.shares <= 0.9))
    for make in (jaxmsm.Trainable, lambda spec: jaxmsm.fit(PANEL.a, spec)):
        with pytest.raises(InputError, match=r"must lie between 0\.2 and 0\.9; got 1"):
            make(Spec(2, factors=[Between(0.0, np.ones(2))]))


@pytest.mark.parametrize("key", ["dist", "factors", "method", "spec"])
def test_loading_never_imports_what_a_file_names(fitted, key, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    fitted.save(tmp_path / "fit.json")
    document, name = json.loads((tmp_path / "fit.json").read_text()), "planted.Thing"
    document["fits"][0][key] = {"factors": [name], "spec": {"dist": name, "optimizer": name}}.get(key, name)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="planted"):
        jaxmsm.load(tmp_path / "fit.json")
    assert "planted" not in sys.modules


class ByPosition(jaxmsm.Factor):
    slope: jax.Array
    column: int = eqx.field(static=True, default=0)

    def log_variance(self, state, inputs):
        return self.slope * inputs[self.column]


TABLE = pd.DataFrame({"load": LOAD, "other": -LOAD})


@pytest.mark.parametrize("factor", [ByPosition(0.3), Linear(0.3)])
@pytest.mark.parametrize("rows", [-20, None], ids=["no later rows", "later rows"])
def test_a_later_table_of_inputs_is_matched_by_its_columns_names(factor, rows, tmp_path):
    spec, series = OURS.replace(factors=[factor]), PANEL.a
    jaxmsm.fit(series[:-20], spec, inputs=TABLE.loc[series.index[:rows]]).save(tmp_path / "fit.json")
    first = jaxmsm.load(tmp_path / "fit.json", [factor]).update(series[:-15], inputs=TABLE[: series.index[-16]])
    expected = jaxmsm.fit(series[:-20], OURS, variance_x=TABLE[["load"]]).update(series)
    for table in (TABLE, TABLE[["other", "load"]], TABLE.assign(more=1.0).iloc[:, ::-1]):
        later = first.update(series, inputs=table)
        assert later.loglikelihood == pytest.approx(expected.loglikelihood, abs=1e-3)
        for inputs in (None, table):
            np.testing.assert_allclose(later.forecast(2, inputs=inputs).variance, expected.forecast(2).variance, 1e-3)


def test_a_later_table_with_other_names_is_flagged():
    result = jaxmsm.fit(PANEL.a, OURS.replace(factors=[ByPosition(0.3)]), inputs=TABLE)
    with pytest.warns(jaxmsm.errors.DataWarning, match="read by position"):
        renamed = result.forecast(2, inputs=TABLE.add_prefix("x"))
    pd.testing.assert_frame_equal(renamed.variance, result.forecast(2).variance)


@pytest.mark.parametrize(
    ("factor", "inputs", "cause"),
    [
        (ByPosition(0.3, 2), TABLE, "ByPosition cannot read a row of inputs.* index 2 is out of bounds"),
        (ByPosition(0.3), LOAD, r"ByPosition cannot read a row of inputs, whose form is \(\)"),
        (Linear(0.3), {"lode": LOAD}, "Linear reads 'load', which inputs lack"),
        (Linear(0.3), TABLE.add_suffix("s"), "Did you mean 'loads'"),
        (ByPosition(0.3), TABLE.rename_axis("day").reset_index(), "'day' has datetime.*Make any dates the index"),
    ],
)
def test_inputs_that_a_factor_cannot_read_are_refused(factor, inputs, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.fit(PANEL.a, OURS.replace(factors=[factor]), inputs=inputs)


def test_a_series_that_a_mapping_of_inputs_lacks_fails_alone():
    with warnings.catch_warnings(action="ignore"):
        fits = jaxmsm.fit_many(PANEL, THEIRS, inputs=dict.fromkeys(["a", "b", "see"], TABLE))
    assert (fits["a"].status, fits["c"].message[:41]) == ("converged", "inputs are given by series, and lack 'c';")


def test_a_parameter_that_starts_at_a_whole_number_is_flagged():
    with pytest.warns(jaxmsm.errors.JaxmsmWarning, match=r"Linear\.slope is the whole number 0"):
        jaxmsm.fit(PANEL.a, OURS.replace(factors=[Linear(0)]), inputs=TABLE)


def test_a_factor_that_changed_since_the_fit_is_named_on_loading(tmp_path):
    jaxmsm.fit(PANEL.a, OURS.replace(factors=[ByPosition(0.3)]), inputs=TABLE).save(tmp_path / "fit.json")
    with pytest.raises(InputError, match="static fields may have changed"):
        jaxmsm.load(tmp_path / "fit.json", [ByPosition(0.3, 1)])


def test_a_trainable_begins_at_a_specs_first_start():
    assert jaxmsm.Trainable(Spec(2, starts={"m0": 1.77})).params["m0"] == pytest.approx(1.77)


def test_a_workers_copy_of_a_script_may_define_its_density_again():
    for module in ("__mp_main__", "__main__"):
        kind = type("OfScript", (TwoHumps,), {"__module__": module})
    assert Spec(dist="OfScript") == Spec(dist=kind)
