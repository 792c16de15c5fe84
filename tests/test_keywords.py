"""Editors can complete every keyword, and a misspelt one gets a suggestion."""

import numpy as np
import public
import pytest
from conftest import TRUTH
from own_terms import TwoHumps

import jaxmsm
from jaxmsm.errors import InputError

CALLED = {name: each for name, each in public.FUNCTIONS.items() if not name.startswith(("Factor.", "Density."))}
CALLED |= public.CONSTRUCTED


def test_every_keyword_is_in_its_signature():
    arguments = {name: public.arguments(each).values() for name, each in CALLED.items()}
    assert [
        name for name, own in arguments.items() if any(x.kind in (x.VAR_KEYWORD, x.VAR_POSITIONAL) for x in own)
    ] == []


def test_a_misspelt_keyword_gets_a_suggestion_before_any_work():
    tried = 0
    for function in CALLED.values():
        for keyword in public.arguments(function):
            misspelt = keyword + keyword[-1]
            with pytest.raises(TypeError, match=f"has no keyword '{misspelt}'. Did you mean '{keyword}'"):
                function(**{misspelt: None})
            tried += 1
    assert tried > 400


def test_an_unlike_keyword_gets_the_list_and_is_still_bad_input():
    with pytest.raises(InputError, match=r"binomial\(\) has no keyword 'colour'. It takes: k, m0, sigma"):
        jaxmsm.MSM.binomial(3, colour=1, **TRUTH)


@pytest.mark.parametrize(
    ("options", "meant"),
    [({"preset": "forcast"}, "forecast"), ({"dist": "skew-t"}, "skewt"), ({"fixed": {"gama_k": 0.1}}, "gamma_k")],
)
def test_a_misspelt_value_gets_a_suggestion(returns, options, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        jaxmsm.fit(returns, **options)


@pytest.mark.parametrize(
    ("name", "own_defaults"),
    [("fit_many", ""), ("select_k", "k"), ("backtest", "preset"), ("fit_portfolio", "preset cov_type")],
)
def test_whatever_fits_has_the_keywords_and_defaults_of_fit(name, own_defaults):
    ours, theirs = (public.arguments(function) for function in (jaxmsm.fit, getattr(jaxmsm, name)))
    shared = ours.keys() - {"returns", "factors", "inputs", *own_defaults.split()}
    assert {keyword: theirs[keyword].default for keyword in shared} == {each: ours[each].default for each in shared}


def test_none_and_false_override_the_preset_and_auto_does_not():
    def described(**options):
        net = jaxmsm.Trainable(2, preset="forecast", **options)
        return set(net.params) - set(TRUTH), bool(net.log_prior())

    assert described(mean="auto", dist="auto", leverage="auto", prior="auto") == (
        {"mu", "nu", "skew", "lam", "theta"},
        True,
    )
    assert described(mean="zero", dist="normal", leverage=False, prior=None) == (set(), False)


@pytest.mark.parametrize("keyword", ["realized", "x", "implied", "variance_x", "fixed", "starts", "units"])
def test_auto_is_not_a_way_to_leave_out_data(returns, keyword):
    with pytest.raises(InputError):
        jaxmsm.fit(returns, 3, **{keyword: "auto"})


def test_a_density_brings_its_own_parameters():
    with pytest.raises(InputError, match=r"dist=TwoHumps\(gap=...\)"):
        jaxmsm.MSM.binomial(3, **TRUTH, dist=TwoHumps)
    np.testing.assert_allclose(jaxmsm.MSM.binomial(3, **TRUTH, dist=TwoHumps(0.9)).density.gap, 0.9)
