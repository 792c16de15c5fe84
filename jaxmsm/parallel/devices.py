"""Many evaluations as one vectorised call, sharded over the local devices."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmsm.estimation.objective import Point, Program, finite_or_infinite
from jaxmsm.estimation.tasks import Evaluation

_ACCELERATOR_LANES = 512
# Numbers that the lanes of one device may hold: their returns and their filters' state.
_DEVICE_NUMBERS = 2**24


def batch_key(evaluation: Evaluation) -> Hashable:
    """Evaluations with equal keys can run together."""
    objective = evaluation.objective
    # Every lane runs as long as the longest, which on a CPU would outweigh the gain from batching.
    alike = objective.length_class if jax.default_backend() == "cpu" else None
    return objective.program, len(objective.inputs.returns), objective.inputs.tick is None, alike


def batch_size(evaluation: Evaluation) -> int:
    kernel = evaluation.objective.program.kernel
    lanes = kernel.cpu_lanes if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    affordable = _DEVICE_NUMBERS // (len(evaluation.objective.inputs.returns) + 16 * kernel.size)
    return max(1, min(lanes, affordable)) * jax.local_device_count()


@cache
def sharded_loss_and_gradient(program: Program) -> Callable[..., Any]:
    batched = jax.vmap(jax.value_and_grad(program.loss))
    if jax.local_device_count() == 1:
        return jax.jit(batched)
    mesh, spec = Mesh(np.array(jax.local_devices()), ("series",)), PartitionSpec("series")
    return jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))


def evaluate_batch(evaluations: Sequence[Evaluation]) -> list[tuple[float, Point]]:
    filled = [*evaluations, *[evaluations[0]] * (batch_size(evaluations[0]) - len(evaluations))]
    arguments = jax.tree.map(lambda *rows: np.stack(rows), *((e.point, e.objective.inputs) for e in filled))
    losses, gradients = map(np.asarray, sharded_loss_and_gradient(evaluations[0].objective.program)(*arguments))
    return [finite_or_infinite(losses[i], gradients[i]) for i in range(len(evaluations))]
