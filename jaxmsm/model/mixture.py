"""Define the predictive distribution of a return, which is a mixture over sectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.arguments import checks_keywords
from jaxmsm.model.densities import Density, Values
from jaxmsm.model.parameters import array_module, checked, within
from jaxmsm.sharding import varying_alike, without_explicit_axes

_MAX_STEPS = 200


class _Root(NamedTuple):
    x: Values
    low: Values
    high: Values
    unsettled: Values
    steps: Any


def _repeat(step: Callable[[_Root], _Root], root: _Root) -> _Root:
    def continues(root: _Root) -> Any:
        return root.unsettled.any() & (root.steps < _MAX_STEPS)

    if array_module(root) is jnp:
        return jax.lax.while_loop(continues, step, root)
    while continues(root):
        root = step(root)
    return root


class Mixture(eqx.Module):
    """A mixture is the predictive distribution of a return, or of many along leading axes.

    `predict` and `filter` build it. Arguments broadcast against the leading axes, and every method is differentiable.

    Attributes
    ----------
    weights, scales, centre : jax.Array
        The probability, the standard deviation and the mean of each part of the mixture, along the last axis.
    density : Density
        The standardised distribution of each part.
    """

    weights: Float[Array | np.ndarray, "*batch parts"]
    scales: Float[Array | np.ndarray, "*batch parts"]
    centre: Float[Array | np.ndarray, "*batch #parts"]
    density: Density  # whose fields broadcast against those

    @property
    def mean(self) -> Values:
        """The return's expectation, in its own units."""
        return (self.weights * self.centre).sum(-1)

    @property
    def variance(self) -> Values:
        """The return's variance, in its own units squared."""
        return (self.weights * (self.scales**2 + (self.centre - self.mean[..., None]) ** 2)).sum(-1)

    def _standardised(self, x: ArrayLike) -> Values:
        return (array_module(self, x).asarray(x)[..., None] - self.centre) / self.scales

    @checks_keywords
    def log_prob(self, x: ArrayLike) -> Values:
        """Compute the log density.

        Parameters
        ----------
        x : float or array
            Log returns, in the model's units.

        Returns
        -------
        array
            The log density at each.
        """
        log_densities = self.density.log_pdf(jnp.asarray(self._standardised(x))) - jnp.log(self.scales)
        return jax.nn.logsumexp(log_densities, -1, jnp.broadcast_to(self.weights, log_densities.shape))

    def _pdf(self, x: ArrayLike) -> Values:
        return (self.weights * self.density.pdf(self._standardised(x)) / self.scales).sum(-1)

    @checks_keywords
    def cdf(self, x: ArrayLike) -> Values:
        """Compute the distribution function.

        Parameters
        ----------
        x : float or array
            Log returns, in the model's units.

        Returns
        -------
        array
            The probability of a return below each.
        """
        return (self.weights * self.density.cdf(self._standardised(x))).sum(-1)

    def _root(self, p: Values) -> Values:
        """Find a quantile by Newton's method on the log of the nearer tail, falling back on bisection."""
        xp = array_module(self, p)
        rounding = np.finfo(self.scales.dtype).eps
        side, tail = xp.where(p > 0.5, -1, 1), xp.minimum(p, 1 - p)
        tolerance = xp.maximum(max(1e-12, 8 * rounding) * tail, 2 * rounding * p)

        def step(root: _Root) -> _Root:
            x, excess = root.x, self.cdf(root.x) - p
            low = xp.where(excess < 0, x, root.low)
            high = xp.where(excess > 0, x, root.high)
            unsettled = (abs(excess) >= tolerance) & (high - low > 4 * rounding * abs(x))
            beyond = xp.maximum(tail + side * excess, 1e-30)
            newton = x - side * xp.log(beyond / tail) * beyond / xp.maximum(self._pdf(x), 1e-30)
            # A tail that is lost in rounding says nothing of the slope.
            is_usable = (low < newton) & (newton < high) & (beyond > 4 * rounding)
            inside = xp.where(is_usable, newton, (low + high) / 2)
            return _Root(xp.where(unsettled, inside, x), low, high, unsettled, root.steps + 1)

        # Cantelli's inequality brackets the quantile of any distribution.
        mean, std = self.mean, xp.sqrt(self.variance)
        low = mean - std * xp.sqrt((1 - p) / p)
        high = mean + std * xp.sqrt(p / (1 - p))
        logistic = mean + 0.55 * std * xp.log(p / (1 - p))
        return _repeat(step, _Root(logistic, low, high, xp.ones_like(logistic, bool), 0)).x

    @checks_keywords
    def quantile(self, p: ArrayLike) -> Values:
        """Invert the distribution function.

        Parameters
        ----------
        p : float or array
            Probabilities, strictly between 0 and 1.

        Returns
        -------
        array
            The log return, in the model's units, that has each probability below it.
        """
        xp = array_module(self, p)
        probability = xp.asarray(checked("p", p, within(0, 1), (0, 1, 2)), self.scales.dtype)
        if xp is np:
            return self._root(probability)
        # The search has no derivative. The implicit function theorem gives it, as that of one more Newton step.
        held, held_probability = jax.lax.stop_gradient((self, probability))
        x = without_explicit_axes(Mixture._root, *varying_alike((held, held_probability)))
        excess = self.cdf(x) - probability
        return x - (excess - jax.lax.stop_gradient(excess)) / held._pdf(x)

    @checks_keywords
    def partial_mean(self, x: ArrayLike) -> Values:
        """Compute the lower tail's part of the mean.

        Parameters
        ----------
        x : float or array
            Log returns, in the model's units.

        Returns
        -------
        array
            E[X; X < x], in those units.
        """
        z = self._standardised(x)
        return (self.weights * (self.centre * self.density.cdf(z) + self.scales * self.density.partial_mean(z))).sum(-1)

    @checks_keywords
    def value_at_risk(self, alpha: ArrayLike = 0.01) -> Values:
        """Give the loss that is exceeded with a given probability.

        Parameters
        ----------
        alpha : float or array, default 0.01
            The tail probability.

        Returns
        -------
        array
            A positive loss, as a log return in the model's units.
        """
        return -self.quantile(alpha)

    @checks_keywords
    def expected_shortfall(self, alpha: ArrayLike = 0.01) -> Values:
        """Give the mean loss beyond the value at risk.

        Parameters
        ----------
        alpha : float or array, default 0.01
            The tail probability.

        Returns
        -------
        array
            A positive loss, as a log return in the model's units.
        """
        return -self.partial_mean(self.quantile(alpha)) / array_module(self, alpha).asarray(alpha)
