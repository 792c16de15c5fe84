"""Evaluations as one vectorised call, sharded over the local devices."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.native import library
from jaxmsm.backends.native.calls import choice_of
from jaxmsm.backends.native.dispatch import NESTED_BATCH, NESTED_IS_CHEAPER_FROM, ROUGH_BATCH, is_native
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.programs import Program, SharedProgram
from jaxmsm.filters.base import Filter
from jaxmsm.parallel.resources import device_count

_ACCELERATOR_BATCH = 512
# Numbers that the lanes of one device may hold: their returns and their filters' state.
_DEVICE_NUMBERS = 2**24
# The JAX filters' vector lanes gain too little to repay their compilation on fewer series than this.
_WIDE_FROM_SERIES = 100


class Batching(NamedTuple):
    """Evaluations with equal batchings can run together."""

    lanes: int  # per device
    devices: int
    fewest: int  # that are worth a batch; fewer run one by one
    program: Program | SharedProgram
    kernel: Filter
    rough: bool
    length: int
    shapes: Hashable
    wide: bool

    @property
    def size(self) -> int:
        return self.lanes * self.devices

    def alone(self) -> "Batching":
        return self._replace(lanes=1, devices=1, fewest=1)


def is_wide(series: int) -> bool:
    """Whether to fill many lanes, or many devices."""
    return jax.default_backend() != "cpu" or device_count() > 1 or series >= _WIDE_FROM_SERIES


@lru_cache(maxsize=256)
def batching(objective: Objective, wide: bool, devices: int) -> Batching:
    kernel, returns, on_cpu = objective.program.kernel, objective.inputs.returns, jax.default_backend() == "cpu"
    native, devices = is_native(kernel), devices if wide else 1
    program = objective.program.shared(len(returns))
    may_be_rough = objective.program.may_be_rough(len(returns))
    if native:
        searches_nested = isinstance(program, SharedProgram) and program.spec.k >= NESTED_IS_CHEAPER_FROM
        lanes = (ROUGH_BATCH if may_be_rough else NESTED_BATCH) if searches_nested or kernel.name == "nested" else 1
        if wide and lanes == ROUGH_BATCH and library.chosen().instructions == "avx512":
            lanes *= 2
        numbers = 16 * len(returns)
    else:
        lanes = 1 if not wide else kernel.cpu_batch if on_cpu else _ACCELERATOR_BATCH
        numbers = len(returns) + 16 * kernel.size
    lanes = max(1, min(lanes, _DEVICE_NUMBERS // numbers))
    # On a CPU, idle lanes cost as much as busy ones, and every lane runs as long as the longest.
    costly = on_cpu and not native
    length_class = int(2 * math.log2(1 + np.flatnonzero(np.isfinite(returns)).max(initial=0))) if costly else None
    shapes, rough = (*objective.inputs.fixed, length_class), objective.program.rough
    fewest = -(-2 * lanes * devices // 3) if costly else 1
    return Batching(lanes, devices, fewest, program, kernel, rough, len(returns), shapes, wide)


@cache
def compiled(program: Program | SharedProgram, devices: int, wide: bool) -> Callable[..., Any]:
    if devices == 1:
        return jax.jit(program.evaluate) if wide else quick_jit()(program.evaluate)
    mesh, spec = Mesh(np.array(jax.local_devices()), ("series",)), PartitionSpec("series")
    return jax.jit(
        jax.shard_map(
            program.evaluate, mesh=mesh, in_specs=(spec, spec, PartitionSpec()), out_specs=spec, check_vma=False
        )
    )


def evaluate_batch(plan: Batching, evaluations: Sequence[Evaluation]) -> list[tuple[Any, ...]]:
    """The loss, gradient and any scores of each."""
    filled = [*evaluations, *[evaluations[0]] * (plan.size - len(evaluations))]
    arguments = jax.tree.map(lambda *rows: np.array(rows), *((e.point, e.objective.inputs) for e in filled))
    arguments[1].returns[len(evaluations) :] = np.nan  # The filters skip a lane that has only gaps.
    losses, scores, gradients = compiled(plan.program, plan.devices, plan.wide)(
        *arguments, choice_of(plan.kernel, plan.rough)
    )
    losses, gradients = np.asarray(losses), np.asarray(gradients)
    return [
        (losses[lane], gradients[lane], np.asarray(scores)[lane] if each.wants_scores else None)
        for lane, each in enumerate(evaluations)
    ]
