"""Train one model on many stocks, in minibatches: python examples/pooled.py PRICES [STEPS] [K]"""

import sys

import jax
import numpy as np
import optax

import jaxmsm

jax.config.update("jax_enable_x64", True)  # for the native kernels
path, steps, k = [*sys.argv[1:], *["300", "8"][len(sys.argv) - 2 :]]
panel = jaxmsm.read_returns(path, quiet=True).to_numpy().T
split = panel.shape[1] * 3 // 4
panel = panel / np.nanstd(panel[:, :split], axis=1, keepdims=True)  # each stock keeps only its own size


@jax.jit
def score(net: jaxmsm.Trainable, stocks: jax.Array) -> jax.Array:
    return jax.vmap(lambda returns: jaxmsm.loglik(net.model, returns))(stocks).sum()


@jax.jit
def train(net: jaxmsm.Trainable, state: optax.OptState, stocks: jax.Array) -> tuple[jaxmsm.Trainable, optax.OptState]:
    updates, state = optimizer.update(jax.grad(lambda net: -score(net, stocks))(net), state)
    return optax.apply_updates(net, updates), state


first = net = jaxmsm.Trainable(int(k), preset="forecast", prior=None)
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, int(steps)))
state = optimizer.init(net)
for batch in np.random.default_rng(0).integers(len(panel), size=(int(steps), 8)):
    net, state = train(net, state, panel[batch, :split])

before, after = (score(each, panel) - score(each, panel[:, :split]) for each in (first, net))
print({name: round(float(value), 3) for name, value in net.params.items()})
print(f"Gain in log score per later return: {(after - before) / np.isfinite(panel[:, split:]).sum():.4f}")
