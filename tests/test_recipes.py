"""The map of the code says that a filter, a density and a scale factor take one file each."""

import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

FILES = {
    "filters/singly.py": """
from jaxmsm.filters.exact import ExactFilter

class Singly(ExactFilter):
    name = "singly"

    @property
    def factor_sizes(self):
        return (1,) * self.k
""",
    "model/densities/logistic.py": """
import jax, numpy as np, scipy
from jaxmsm.model.densities.base import Density

S = 3**0.5 / np.pi
LAW = scipy.stats.logistic(scale=S)

class Logistic(Density):
    name = "logistic"

    def log_pdf(self, z): return jax.scipy.stats.logistic.logpdf(z, scale=S)
    def mass(self, low, high): return jax.nn.sigmoid(high / S) - jax.nn.sigmoid(low / S)
    def sample(self, key, shape): return S * jax.random.logistic(key, shape)
    def pdf(self, z): return LAW.pdf(z)
    def cdf(self, z): return LAW.cdf(z)
    def quantile(self, chance): return LAW.ppf(chance)
    def partial_mean(self, z): return z * LAW.cdf(z) - S * np.logaddexp(0, z / S)
""",
    "model/leverage/signed.py": """
import jax.numpy as jnp
from jaxmsm.model.leverage.base import Leverage

class Signed(Leverage):
    name = "signed"

    def impact(self, z):
        return -self.lam * jnp.tanh(5 * z)
""",
}
PROGRAM = """
import jax, jaxmsm
jax.config.update("jax_enable_x64", True)
parts = {"dist": "logistic", "leverage": "signed"}
returns = jaxmsm.simulate(jaxmsm.MSM.binomial(2, 1.6, 1.0, 5.0, 0.1, lam=0.2, theta=0.9, **parts), 0, 4000).returns
jaxmsm.fit(returns, 2, method="singly", **parts).save("fit.json")
res = jaxmsm.load("fit.json")
# Over 60 samples of half this length, the estimate of lam varies by 0.032.
assert abs(res.params.lam - 0.2) < 3 * res.std_err.lam < 0.1
assert abs(jaxmsm.loglik(res.model, returns, "exact") - res.loglikelihood) < 1e-8
assert 0.005 < res.conditional_risk().breach.mean() < 0.02 and res.forecast(2).simulated
print(res.method, type(res.model.density).__name__, type(res.model.leverage).__name__)
"""


@pytest.mark.slow
def test_three_new_files_serve_a_fit_its_file_and_its_forecasts(tmp_path):
    package = shutil.copytree(ROOT / "jaxmsm", tmp_path / "jaxmsm")
    for name, text in FILES.items():
        (package / name).write_text(text)
    assert (
        subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True) == "singly Logistic Signed\n"
    )
