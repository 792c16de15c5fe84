"""A shift in the mean, from earlier returns and from regressors. It is known before each return, as leverage is."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.errors import InputError
from jaxmsm.model.checks import namespace


class Regression(eqx.Module):
    """A lagged return that is missing, or comes before the first, counts as zero."""

    ar: Float[Array, " lags"]  # for lags 1, 2, ...
    beta: Float[Array, " P"]

    def recent(self, start: Float[Array, " lags"], returns: Float[Array, " T"]) -> Float[Array, "lags T+1"]:
        """The latest returns, newest first, before each return and after the last."""
        history, lags = jnp.concatenate([start[::-1], jnp.where(jnp.isnan(returns), 0, returns)]), len(self.ar)
        rows = [history[lags - lag :][: len(returns) + 1] for lag in range(1, lags + 1)]
        return jnp.stack(rows) if rows else jnp.zeros((0, len(returns) + 1), returns.dtype)

    def explained(self, regressors: Float[Array | np.ndarray, "T P"] | None) -> Float[Array, " T"] | float:
        """The regressors' part of the mean."""
        if not len(self.beta):
            return 0.0
        if regressors is None:
            raise InputError("This model's mean needs its regressors, which only the fit has; use the fit's methods.")
        return (namespace(regressors, self.beta).nan_to_num(regressors) * self.beta).sum(1)
