"""A shift in the mean, from earlier returns and from regressors. It is known before each return."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.model.covariates import lacking
from jaxmsm.model.parameters import Parameter, namespace

SLOPE = Parameter(typical_error=0.012)


class Regression(eqx.Module):
    """A lagged return that is missing, or comes before the first, counts as zero."""

    ar: Float[Array, " lags"]  # for lags 1, 2, ...
    beta: Float[Array, " P"]

    def recent(self, start: Float[Array, " lags"], returns: Float[Array, " T"]) -> Float[Array, "T+1 lags"]:
        """The latest returns, newest first, before each return and after the last."""
        history = jnp.concatenate([start[::-1], jnp.where(jnp.isnan(returns), 0, returns)])
        lags = len(self.ar)
        rows = [history[lags - lag :][: len(returns) + 1] for lag in range(1, lags + 1)]
        return jnp.stack(rows, 1) if rows else jnp.zeros((len(returns) + 1, 0), returns.dtype)

    def explained(self, regressors: Float[Array | np.ndarray, "*T P"] | None) -> Float[Array, "*T"] | float:
        """The regressors' part of the mean."""
        if not len(self.beta):
            return 0.0
        if regressors is None:
            raise lacking("its regressors")
        return (namespace(regressors, self.beta).nan_to_num(regressors) * self.beta).sum(-1)
