"""The map of the code says that a filter takes one file."""

import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

FILTER = """
from jaxmsm.filters.exact import ExactFilter

class Singly(ExactFilter):
    name = "singly"

    @property
    def factor_sizes(self):
        return (1,) * self.k
"""
PROGRAM = """
import jax, jaxmsm
jax.config.update("jax_enable_x64", True)
returns = jaxmsm.simulate(jaxmsm.MSM.binomial(2, 1.6, 1.0, 5.0, 0.1), 0, 4000).returns
jaxmsm.fit(returns, 2, method="singly").save("fit.json")
res = jaxmsm.load("fit.json")
assert abs(res.params.m0 - 1.6) < 3 * res.std_err.m0 < 0.1
assert abs(jaxmsm.loglik(res.model, returns, "exact") - res.loglikelihood) < 1e-8
assert 0.005 < res.conditional_risk().breach.mean() < 0.02
print(res.method)
"""


@pytest.mark.slow
def test_one_new_file_serves_a_fit_its_file_and_its_risk(tmp_path):
    package = shutil.copytree(ROOT / "jaxmsm", tmp_path / "jaxmsm")
    (package / "filters" / "singly.py").write_text(FILTER)
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True) == "singly\n"
