"""Run a public function over four devices, and print what differs from running it on one, as JSON.

The arguments are the name of a case, and then the ways of sharding to try.
"""

import json
import re
import sys
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from own_terms import Momentum

import jaxmsm
from jaxmsm import Trainable

jax.config.update("jax_num_cpu_devices", 4)
PANEL = np.random.default_rng(0).standard_t(5, (12, 100)).astype("float32")
PANEL[3, 60:] = np.nan


def loglik(method, net, returns):
    return jaxmsm.loglik(net.model, returns, method)


def risk_after_a_step(net, returns):
    state = jaxmsm.step(net.model, jaxmsm.filter(net.model, returns[1:]).state, returns[0])[0]
    return jaxmsm.predict(net.model, state).value_at_risk(0.01)


def over_parameters(net, returns):
    """Sum the likelihood over a grid of parameters, which outnumber the series and also divide among the devices."""

    def at(m0):
        return jaxmsm.loglik(jaxmsm.MSM.binomial(3, m0, net.model.sigma, 2.0, 0.5), returns)

    return jax.vmap(at)(jnp.linspace(1.1, 1.7, 16)).sum()


def pair(net, returns):
    model = jaxmsm.BivariateMSM(2, [1.4, 1.5], jnp.full(2, net.model.sigma), 2.0, 0.5, 0.3, 0.5)
    return jaxmsm.loglik(model, returns.reshape(-1, 2))


PRESET = {"preset": "forecast"}
CASES = {
    "preset": (PRESET, partial(loglik, "exact")),
    "sector": ({}, partial(loglik, "sector")),
    "no kernel": ({"D": 3}, partial(loglik, "nested")),
    "own factor": ({"factors": [Momentum(0.1)], "leverage": True}, partial(loglik, "exact")),
    "inner vmap": ({}, over_parameters),
    "second derivative": ({}, lambda net, x: jnp.sum(jax.grad(partial(loglik, "exact", net))(x) ** 2)),
    "smooth": ({}, lambda net, x: jaxmsm.smooth(net.model, x).variance.sum()),
    "filter": (PRESET, risk_after_a_step),
    "pair": ({}, pair),
    "maximize": (PRESET, lambda net, x: jaxmsm.maximize(net, x, starts=1).loglik),
}
MESHES = {
    "explicit": ((4,), AxisType.Explicit),
    "shard_map": ((4,), AxisType.Explicit),
    "automatic": ((4,), AxisType.Auto),
    "two axes": ((2, 2), AxisType.Auto),
}


def main(case, *ways):
    options, one = CASES[case]
    net, each = Trainable(3, **options), jax.vmap(one, (None, 0))

    def program(function):
        return jax.jit(jax.value_and_grad(lambda net, panel: function(net, panel).sum(), (0, 1)))

    expected, faults = jax.tree.leaves(program(each)(net, PANEL)), {}
    for way in ways:
        shape, kind = MESHES[way]
        mesh = jax.make_mesh(shape, ("assets", "other")[: len(shape)], (kind,) * len(shape))
        function = (
            jax.shard_map(each, in_specs=(P(), P("assets")), out_specs=P("assets")) if way == "shard_map" else each
        )
        with nullcontext() if way == "automatic" else jax.set_mesh(mesh):
            placed = jax.device_put(PANEL, NamedSharding(mesh, P("assets")))
            compiled = program(function).lower(net, placed).compile()
            pairs, text = zip(jax.tree.leaves(compiled(net, placed)), expected, strict=True), compiled.as_text()
            faults[way] = ["wrong numbers"] * (not all(np.allclose(a, b, 1e-3, 1e-3) for a, b in pairs))
        faults[way] += sorted(set(re.findall("all-gather|all-to-all|collective-permute", text)))
    print(json.dumps(faults))


if __name__ == "__main__":
    main(*sys.argv[1:])
