"""The densities against SciPy's t and arch's skewed t."""

import jax
import numpy as np
import pytest
from arch.univariate import SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.model.densities import SkewedT, StudentT
from jaxmsm.model.mixture import Mixture

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = {"nu": st.floats(2.2, 200), "skew": st.floats(-0.9, 0.9)}
Z = np.linspace(-9, 9, 37)


@given(nu=st.floats(2.001, 50) | st.floats(50, 1e4))
def test_student_t_matches_scipy(nu):
    reference, ours = stats.t(nu, scale=np.sqrt(1 - 2 / nu)), StudentT(np.float64(nu))
    np.testing.assert_allclose(ours.log_pdf(Z), reference.logpdf(Z), rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose([ours.pdf(Z), ours.cdf(Z)], [reference.pdf(Z), reference.cdf(Z)], rtol=1e-9)


@pytest.mark.slow
@given(**SHAPES)
def test_skewed_t_matches_arch(nu, skew):
    ours, theirs, probabilities = (
        SkewedT(np.float64(nu), np.float64(skew)),
        SkewStudent(),
        np.linspace(0.001, 0.999, 21),
    )
    expected = theirs.loglikelihood([nu, skew], Z, np.ones_like(Z), individual=True)
    np.testing.assert_allclose([ours.log_pdf(Z), np.log(ours.pdf(Z))], [expected] * 2, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(ours.cdf(Z), theirs.cdf(Z, [nu, skew]), atol=1e-12)
    np.testing.assert_allclose(
        Mixture(np.ones(1), np.ones(1), np.zeros(1), ours).quantile(probabilities),
        theirs.ppf(probabilities, [nu, skew]),
        atol=1e-8,
    )
    np.testing.assert_allclose(ours.mass(Z[:-1], Z[1:]), np.diff(ours.cdf(Z)), atol=1e-6)
    for z in (-2.0, 0.1, 1.5):
        tail = integrate.quad(lambda x: x * ours.pdf(np.array(x)), -np.inf, z, epsabs=1e-10, limit=200)[0]
        assert ours.partial_mean(np.array(z)) == pytest.approx(tail, abs=1e-6)


@pytest.mark.parametrize("skew", [-0.6, 0.3])
def test_skewed_draws_follow_the_distribution(skew):
    draws = np.asarray(SkewedT(np.float64(6), np.float64(skew)).sample(jax.random.key(0), (50_000,)))
    assert stats.kstest(draws, lambda z: SkewStudent().cdf(z, [6, skew])).pvalue > 0.01


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"nu": 5, "skew": 1}, "skew must lie"),
        ({"skew": 0.1}, "needs nu"),
        ({"dist": "t", "nu": 5, "skew": 0}, "no parameter skew"),
        ({"leverage": "adaptive"}, "both lam"),
        ({"leverage": "adaptiv", "lam": 0.1, "theta": 0.9}, "'adaptive'"),
    ],
)
def test_bad_shapes_name_the_cause(given, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.MSM.binomial(2, 1.5, 1.0, 2.0, 0.5, **given)
