"""The fitted model: a Spec, its estimate and its data. Results are views of it, and portfolios are made of it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.shapes import padded_length
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import dates_of
from jaxmsm.data.checks import stale_prices
from jaxmsm.data.clock import MAX_OPENINGS
from jaxmsm.data.rows import FutureRows
from jaxmsm.data.table import Table, first_rows, joined, last_rows
from jaxmsm.data.trading_days import YEARS_OF_ROWS
from jaxmsm.data.units import evident_units
from jaxmsm.errors import DataWarning, InputError, Message, captured
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.solvers.descent import Optimizer
from jaxmsm.fitting.spec import Spec
from jaxmsm.fitting.structure import Structure
from jaxmsm.inference.beliefs import block_length
from jaxmsm.inference.results import filtered_paths, smoothed_paths
from jaxmsm.inference.risk import Predictions, log_scores, past_distributions, predictive_blocks, rescaled
from jaxmsm.inference.variance import Origin
from jaxmsm.limits import MAX_LAG
from jaxmsm.model.covariates import Covariates, Sample
from jaxmsm.model.factors import messages_of
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.results.calibration import Calibrator
from jaxmsm.terms.implied import Calibration
from jaxmsm.terms.registry import States, Terms
from jaxmsm.terms.time_of_day import TimeOfDay

_OF_THE_FILTER = ("model", "start", "states", "ending", "checkpoints", "predictions", "calibrator", "_prepared")
# A day has one or two openings among dozens of returns.
_OTHER_FACTOR, _NOTABLE_SHARE = 0.2, 0.005
# A pass over a long history leaves a checkpoint at least this many rows before its end.
_LONG, _RECENT = 1400, 100


class Checkpoint(NamedTuple):
    """This is all that is needed to filter on from some row of a history."""

    row: int
    origin: Origin
    loglikelihood: float
    states: States | None


@dataclass(frozen=True, eq=False)
class Fitted:
    """One series' fit. It never changes. The methods that compute in JAX are to be called in float64."""

    spec: Spec
    estimate: Estimate
    history: tuple[Table, ...]  # the fitted rows and then later ones, in pieces so that an update need not copy them

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached JAX arrays would come back as float32, and an Optax transformation cannot be pickled.
        is_plain = isinstance(self.spec.optimizer, str | Optimizer)
        return Fitted, (self.spec if is_plain else self.spec.replace(optimizer="lbfgs"), self.estimate, self.history)

    def knowing(self, **cached: Any) -> "Fitted":
        """Fill in cached properties of a new fit, which its maker has worked out already."""
        vars(self).update(cached)
        return self

    def with_same_state(self, **fields: Any) -> "Fitted":
        """Change fields that the filter does not depend on, and keep what it has found."""
        kept = {name: x for name, x in vars(self).items() if name in _OF_THE_FILTER}
        return replace(self, **fields).knowing(**kept)

    @property
    def name(self) -> Hashable:
        return self.history[0].name

    @property
    def structure(self) -> Structure:
        return self.estimate.structure

    @property
    def terms(self) -> Terms:
        return self.estimate.structure.terms

    @property
    def is_usable(self) -> bool:
        return self.estimate.is_usable

    @property
    def has_intervals(self) -> bool:
        return self.is_usable and self.estimate.status not in ("evaluated", "unbounded")

    def check_usable(self) -> None:
        if not self.is_usable:
            status, message = self.estimate.status, self.estimate.message
            raise InputError(f"{self.name!r} has no fitted model; its status is {status}: {message}")

    @cached_property
    def table(self) -> Table:
        return joined(self.history)

    @property
    def returns(self) -> pd.Series:
        # A large portfolio asks every fit for these, and does not need its other columns joined.
        return joined([replace(piece, columns={}) for piece in self.history]).series

    @cached_property
    def units(self) -> str | None:
        """The units that were given, or else those that the fitted returns' size makes plain, or None."""
        return self.estimate.units or evident_units(self.history[0].series)

    def with_units(self, units: str) -> "Fitted":
        return self.with_same_state(estimate=replace(self.estimate, units=units))

    @cached_property
    def _prepared(self) -> tuple[Sample, States]:
        # The warnings were raised, and kept, when the data came in.
        with captured(mute=True):
            sample, states = self.terms.prepare(self.table)
        return sample.scored(self.estimate.zeros.policy), states

    @property
    def sample(self) -> Sample:
        return self._prepared[0]

    @cached_property
    def states(self) -> States:
        """What the terms' adapters need to prepare later rows."""
        return self._prepared[1]

    @cached_property
    def model(self) -> MSM:
        self.check_usable()
        return self.estimate.model()

    @cached_property
    @in_float64
    def start(self) -> Origin:
        """The model with its state before any return."""
        return Origin.start(self.estimate.filter, self.model)

    @cached_property
    @in_float64
    def ending(self) -> tuple[Origin, float]:
        """The model with its state after the last return, and the log-likelihood that led there."""
        self.states  # noqa: B018  Made ready too, so that no update has to go over the history.
        return self.start.after(self.sample)

    @cached_property
    def checkpoints(self) -> tuple[Checkpoint, ...]:
        """The filter's state at a few earlier rows, which updates leave so that a revision need not go far back."""
        return ()

    @cached_property
    @in_float64
    def predictions(self) -> Predictions:
        """Each return's predictive distribution, before any calibration. Once they are known, updates extend them."""
        found, ending, checkpoints = self._passed(self.sample, None)
        self.knowing(checkpoints=self.checkpoints or checkpoints)
        vars(self).setdefault("ending", ending)
        return found

    @property
    def _recent_row(self) -> int:
        """The row at which a pass leaves a checkpoint. It starts a block, so stopping there changes no digit."""
        size = block_length(self.estimate.filter)
        return (self.length - _RECENT) // size * size if self.length >= _LONG else 0

    def _passed(
        self, sample: Sample, start: Checkpoint | None
    ) -> tuple[Predictions, tuple[Origin, float], tuple[Checkpoint, ...]]:
        """Filter the history, from any checkpoint that an earlier pass left."""
        first, origin, row = *(start[:2] if start else (0, self.start)), self._recent_row
        found = self.predictions.between(0, first) if start else Predictions(())
        if first < row:
            earlier, origin = Predictions.of(origin, sample[first:row])
            found = found.followed_by(earlier)
            with captured(mute=True):
                states = self.terms.prepare(joined(first_rows(self.history, row)))[1]
            start = Checkpoint(row, origin, found.loglikelihood, states)
        later, origin = Predictions.of(origin, sample[row:])
        found = found.followed_by(later)
        return found, (origin, found.loglikelihood), (start,) if start else ()

    @in_float64
    def as_loaded(self) -> "Fitted":
        """Give the fit as `load` would from a saved copy. An update's state differs from that in the last digits."""
        fresh = Fitted(self.spec, self.estimate, self.history)
        if not (self.is_usable and self.has_predictions):
            return fresh
        size, row = block_length(self.estimate.filter), self._recent_row
        start = next((each for each in reversed(self.checkpoints) if each.row <= row and not each.row % size), None)
        with captured(mute=True):
            sample, states = self.terms.prepare(joined(self.history))
        found, ending, checkpoints = self._passed(sample.scored(self.estimate.zeros.policy), start)
        return fresh.knowing(model=self.model, states=states, predictions=found, ending=ending, checkpoints=checkpoints)

    @property
    def has_predictions(self) -> bool:
        return "predictions" in vars(self)

    @property
    def has_ending(self) -> bool:
        """Whether `ending` is known already, as it is after an update, so that the history need not be filtered."""
        return "ending" in vars(self)

    @property
    def last_lags(self) -> Table:
        """The latest rows, which are enough for any autoregression."""
        return last_rows(self.history, MAX_LAG)

    @cached_property
    def calibrator(self) -> Calibrator | None:
        """What corrects the forecasts under ``calibrate=True``. It is worked out from the whole history."""
        self.check_usable()
        return Calibrator.of(self.estimate, self.sample) if self.structure.is_calibrated else None

    def predictive_blocks(self) -> Iterator[Mixture]:
        """Yield each return's predictive distribution, with any calibration, a block of dates at a time."""
        first = 0
        for block in predictive_blocks(self.start, self.sample):
            stop = first + len(block.weights)
            yield rescaled(block, self.calibrator.past_scales[first:stop]) if self.calibrator else block
            first = stop

    @cached_property
    @in_float64
    def filtered(self) -> dict[str, np.ndarray]:
        paths = self.start.table(filtered_paths, self.sample)
        if self.calibrator:
            paths["predicted_variance"] = paths["predicted_variance"] * self.calibrator.past_scales**2
            paths["log_score"] = log_scores(self.refiltered(), self.model, self.sample.returns)
        return paths

    @cached_property
    @in_float64
    def smoothed(self) -> dict[str, np.ndarray]:
        filter, sample = self.estimate.filter, self.sample
        padded = sample.padded(padded_length(filter, len(sample)))
        paths = smoothed_paths(filter, self.model, padded.returns, padded.covariates)
        return {name: np.asarray(path)[: len(sample)] for name, path in paths.items()}

    @property
    def log_scores(self) -> Float[np.ndarray, " T"]:
        if self.has_predictions and not self.calibrator:
            return np.where(np.isnan(self.predictions.returns), np.nan, self.predictions.log_scores)
        return np.where(np.isnan(self.sample.returns), np.nan, self.filtered["log_score"])

    def gives_its_likelihood(self) -> bool:
        """Say whether its data and parameters give the log-likelihood that it holds, as a saved fit's must."""
        return bool(np.isclose(self.ending[1], self.estimate.loglikelihood, rtol=1e-8, atol=1e-4))

    @in_float64
    def refiltered(self) -> Mixture:
        """Give each return's predictive distribution, with any calibration."""
        distributions = past_distributions(self.start, self.sample)
        return rescaled(distributions, self.calibrator.past_scales) if self.calibrator else distributions

    @cached_property
    def fitted_rows(self) -> int:
        """The number of rows up to and including the last return that the estimates rest on."""
        returns = Sample(np.concatenate([piece.returns for piece in self.history])).scored(self.estimate.zeros.policy)
        seen = np.flatnonzero(~np.isnan(returns.returns))
        return int(seen[: len(seen) - self.estimate.added].max(initial=-1)) + 1

    @property
    def length(self) -> int:
        return sum(map(len, self.history))

    def ahead(self, horizon: int, data: Data, may_guess: bool = False) -> Covariates:
        """Give what the terms read on the next steps. With `may_guess`, the last row stands in for missing data."""
        self.check_usable()
        adapters = self.terms.adapters
        dated = (key for key in (*data, *self.history[-1].pending) if key in adapters)
        recent = last_rows(self.history, YEARS_OF_ROWS if any(dated) else 1)
        ahead = self.terms.ahead(data, FutureRows(recent, horizon, may_guess), self.states)
        if self.calibrator:
            return ahead.with_data(Calibration.keyword, self.calibrator.log_multipliers(self.length - 1, horizon)[0])
        return ahead

    def old_faults(self) -> Iterator[Message]:
        """Find what an earlier release may have saved without a word, and `fit` now refuses or warns of."""
        returns = self.returns
        dates = dates_of(returns.index)
        if dates is not None and not dates.dropna().is_monotonic_increasing:
            message = "Its dates are out of order, so its forecasts are wrong; sort them, and fit again."
            yield Message("dates_unordered", DataWarning, message)
        if self._pools_unlike_openings():
            yield Message(
                "openings_pooled",
                DataWarning,
                "It was fitted with one time-of-day factor for the openings of all the day's sessions, so its risk at "
                "each is wrong; fit again.",
            )
        scored = Sample(returns.to_numpy()).scored(self.estimate.zeros.policy)
        if stale := stale_prices(scored.returns, only_at_end=True):
            yield stale
        yield from messages_of(self.terms.checks(self.estimate.params))

    def _pools_unlike_openings(self) -> bool:
        if (term := self.terms.find(TimeOfDay)) is None or term.openings == MAX_OPENINGS:
            return False
        apart = Terms([TimeOfDay()]).prepare(self.table)[0]
        gaps = np.subtract(*(np.asarray(sample.covariates.log_factor) for sample in (self.sample, apart)))
        return bool(np.mean(np.abs(gaps) > _OTHER_FACTOR) > _NOTABLE_SHARE)
