"""What a user would write in a file of their own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmsm


class Momentum(jaxmsm.Factor):
    weight: jax.Array

    def init(self):
        return jnp.zeros(())

    def log_variance(self, state, inputs):
        return self.weight * state

    def update(self, state, residual, inputs):
        return 0.9 * state + 0.1 * jnp.tanh(residual)


class Event(jaxmsm.Factor):
    effect: jax.Array

    def log_variance(self, state, inputs):
        return self.effect * inputs["event"]


class Recurrent(jaxmsm.Factor):
    cell: eqx.nn.GRUCell
    head: eqx.nn.MLP

    def __init__(self, size=1):
        self.cell = eqx.nn.GRUCell(2, size, key=jax.random.key(0))
        self.head = eqx.nn.MLP(size, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(1))

    def init(self):
        return jnp.zeros(self.cell.hidden_size)

    def log_variance(self, state, inputs):
        return self.head(state)

    def update(self, state, residual, inputs):
        return self.cell(jnp.stack([jnp.tanh(residual), inputs["event"]]), state)


class TwoHumps(jaxmsm.Density):
    """Two normals of equal weight and spread, `gap` either side of zero. It has only what a density must have."""

    gap: jax.Array = jaxmsm.parameter(0.5, 0, 1)

    def log_pdf(self, z):
        sides = [jax.scipy.stats.norm.logpdf(z, side * self.gap, jnp.sqrt(1 - self.gap**2)) for side in (1, -1)]
        return jnp.logaddexp(*sides) - np.log(2).item()

    def sample(self, key, shape):
        side, noise = jax.random.split(key)
        return self.gap * jax.random.rademacher(side, shape) + jnp.sqrt(1 - self.gap**2) * jax.random.normal(
            noise, shape
        )


def events(n, every=7):
    return {"event": (np.arange(n) % every == 0).astype(float)}


class Linear(jaxmsm.Factor):
    """It is what `variance_x` is, for a column named load."""

    slope: jax.Array

    def log_variance(self, state, inputs):
        return self.slope * inputs["load"]


class Rising(Linear):
    slope: jax.Array = jaxmsm.parameter(0.1, low=0.0)
