"""Joint paths whose sums have, at every horizon, the law that a portfolio's risk is read from."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxmsm.multivariate.gains import Knots
from jaxmsm.multivariate.target import Square

# The degrees of freedom of a step's size, which give later steps about the tails of the first.
_STEP_TAILS = 6


def joint_sums(
    knots: Knots, steps: Iterable[tuple[Float[np.ndarray, "M K"], Square]], paths: int, seed: int
) -> Iterator[Float[np.ndarray, "paths M"]]:
    """`steps` has each horizon's table of the sources' sums, and the covariance of its last step.

    A random walk with those covariances, and steps of random size, is divided by its own deviation, which makes it
    normal. One chi-square for the whole path then makes it the copula's t.
    """
    rng = np.random.default_rng(seed)
    lasting = np.sqrt(knots.nu / rng.chisquare(knots.nu, (paths, 1)))
    walk, variance = np.zeros(1), np.zeros(1)
    for table, covariance in steps:
        sizes = 1 / rng.chisquare(_STEP_TAILS, (paths, 1))
        shocks = rng.standard_normal((paths, len(table))) @ np.linalg.cholesky(covariance).T
        walk = walk + np.sqrt(sizes) * shocks
        variance = variance + sizes * np.diag(covariance)
        yield knots.returns(table, (lasting * walk / np.sqrt(variance)).T)
