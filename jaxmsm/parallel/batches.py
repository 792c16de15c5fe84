"""Evaluations as one vectorised call on the host."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.native import costs
from jaxmsm.backends.native.dispatch import is_native
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.programs import Program, SharedProgram
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Filter

# Numbers that the lanes of one batch may hold: their returns and their filters' state.
_BATCH_NUMBERS = 2**24
# The JAX filters' vector lanes gain too little to repay their compilation on fewer series than this.
WIDE_FROM_SERIES = 100


class Batching(NamedTuple):
    """Evaluations with equal batchings can run together."""

    size: int
    fewest: int  # that are worth a batch; fewer run one by one
    program: Program | SharedProgram
    kernel: Filter
    rough: bool
    length: int
    shapes: Hashable
    wide: bool

    def alone(self) -> "Batching":
        return self._replace(size=1, fewest=1)


def _native_lanes(objective: Objective, program: Program | SharedProgram, wide: bool) -> int:
    """A search's polish takes the size of its batches, so that one compiled program serves both."""
    kernel, length = objective.program.kernel, len(objective.inputs.returns)
    is_one_descent = objective.has_one_mode and not objective.program.rough
    if is_one_descent and not wide:
        return 1
    if isinstance(program, SharedProgram):
        kernel = costs.stand_in(replace(kernel, k=program.spec.k), length, is_one_descent)
    lanes = costs.lanes(kernel, objective.program.may_be_rough(length))
    # With many series, two vectors' worth halve the cost of the calls, or fill one vector of AVX-512.
    lanes *= 2 if wide and lanes > 1 else 1
    return min(lanes, _BATCH_NUMBERS // (16 * length))


def batching(objective: Objective, wide: bool) -> Batching:
    """`wide` says that there are many series."""
    kernel, returns = objective.program.kernel, objective.inputs.returns
    program, shapes = objective.program.shared(len(returns)), jax.tree.structure(objective.inputs)
    plan = Batching(1, 1, program, kernel, objective.program.rough, len(returns), shapes, wide)
    if is_native(kernel):
        return plan._replace(size=max(1, _native_lanes(objective, program, wide)))

    # In the JAX filters, idle lanes cost as much as busy ones, and every lane runs as long as the longest.
    size = max(1, min(kernel.cpu_batch if wide else 1, _BATCH_NUMBERS // (len(returns) + 16 * kernel.size)))
    length_class = int(2 * math.log2(max(1, Sample(returns).span)))
    return plan._replace(size=size, fewest=-(-2 * size // 3), shapes=(shapes, length_class))


@cache
def compiled(program: Program | SharedProgram, wide: bool) -> Callable[..., Any]:
    is_worth_optimising = wide and not isinstance(program, SharedProgram)
    return jax.jit(program.evaluate) if is_worth_optimising else quick_jit(one_thread=wide)(program.evaluate)


def evaluate_batch(plan: Batching, evaluations: Sequence[Evaluation], threads: int) -> list[tuple[Any, ...]]:
    """The loss, gradient and any scores of each. A kernel may use that many threads."""
    filled = [*evaluations, *[evaluations[0]] * (plan.size - len(evaluations))]
    arguments = jax.tree.map(lambda *rows: np.array(rows), *((e.point, e.objective.inputs) for e in filled))
    arguments[1].returns[len(evaluations) :] = np.nan  # The filters skip a lane that has only gaps.
    choice = evaluations[0].objective.program.choice(threads)
    losses, scores, gradients = compiled(plan.program, plan.wide)(*arguments, choice)
    losses, gradients = np.asarray(losses), np.asarray(gradients)
    return [
        (losses[lane], gradients[lane], np.asarray(scores)[lane] if each.wants_scores else None)
        for lane, each in enumerate(evaluations)
    ]
