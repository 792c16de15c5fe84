"""Evaluations as one vectorised call on the host."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm.backends import costs
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.native.calls import is_native
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.programs import Program, SharedProgram
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Filter

# Numbers that one batch may hold: their returns and their filters' state.
_BATCH_NUMBERS = 2**24
# The JAX filters' batches gain too little to repay their compilation on fewer series than this.
WIDE_FROM_SERIES = 100


class Batching(NamedTuple):
    """Evaluations with equal batchings can run together."""

    size: int
    fewest: int  # that are worth a batch; fewer run one by one
    program: Program | SharedProgram
    filter: Filter
    rough: bool
    length: int
    shapes: Hashable
    wide: bool

    def alone(self) -> "Batching":
        return self._replace(size=1, fewest=1)


def _native_width(objective: Objective, program: Program | SharedProgram, wide: bool) -> int:
    """A search's polish takes the size of its batches, so that one compiled program serves both."""
    filter, length = objective.program.filter, len(objective.inputs.returns)
    is_one_descent = objective.has_one_mode and not objective.program.rough
    if is_one_descent and not wide:
        return 1
    if isinstance(program, SharedProgram):
        filter = costs.stand_in(replace(filter, k=program.spec.k), length, is_one_descent)
    width = costs.batch_width(filter, objective.program.may_be_rough(length))
    # With many series, two vectors' worth halve the cost of the calls, or fill one vector of AVX-512.
    width *= 2 if wide and width > 1 else 1
    return min(width, _BATCH_NUMBERS // (16 * length))


def batching(objective: Objective, wide: bool) -> Batching:
    """`wide` says that there are many series."""
    filter, returns = objective.program.filter, objective.inputs.returns
    program = objective.program.shared(len(returns))
    shapes = jax.tree.structure(objective.inputs)
    plan = Batching(1, 1, program, filter, objective.program.rough, len(returns), shapes, wide)
    if is_native(filter):
        return plan._replace(size=max(1, _native_width(objective, program, wide)))

    # In the JAX filters, a batch's idle places cost as much as busy ones, and each runs as long as the longest.
    size = max(1, min(filter.cpu_batch if wide else 1, _BATCH_NUMBERS // (len(returns) + 16 * filter.size)))
    length_class = int(2 * math.log2(max(1, Sample(returns).span)))
    return plan._replace(size=size, fewest=math.ceil(2 * size / 3), shapes=(shapes, length_class))


@cache
def compiled(program: Program | SharedProgram, wide: bool) -> Callable[..., Any]:
    is_worth_optimising = wide and not isinstance(program, SharedProgram)
    return jax.jit(program.evaluate) if is_worth_optimising else quick_jit(one_thread=wide)(program.evaluate)


def evaluate_batch(plan: Batching, evaluations: Sequence[Evaluation], threads: int) -> list[tuple[Any, ...]]:
    """The loss, gradient and any scores of each. A kernel may use that many threads."""
    filled = [*evaluations, *[evaluations[0]] * (plan.size - len(evaluations))]
    arguments = jax.tree.map(lambda *rows: np.array(rows), *((e.point, e.objective.inputs) for e in filled))
    arguments[1].returns[len(evaluations) :] = np.nan  # The filters skip a member that has only gaps.
    choice = evaluations[0].objective.program.choice(threads)
    losses, scores, gradients = compiled(plan.program, plan.wide)(*arguments, choice)
    losses = np.asarray(losses)
    gradients = np.asarray(gradients)
    return [
        (losses[place], gradients[place], np.asarray(scores)[place] if each.wants_scores else None)
        for place, each in enumerate(evaluations)
    ]
