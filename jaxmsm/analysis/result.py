"""A fitted model, and everything that can be asked of it."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.analysis.fitted.future import Foresight
from jaxmsm.analysis.fitted.posterior import Posterior
from jaxmsm.analysis.intake.frames import as_pandas
from jaxmsm.analysis.intake.inputs import joined, later_inputs
from jaxmsm.analysis.intake.preparation import Given, prepare
from jaxmsm.analysis.intake.realized import later_measure
from jaxmsm.analysis.intake.regressors import regressors_for
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.summary import heading, model_name
from jaxmsm.engine.precision import in_float64
from jaxmsm.errors import InputError, warn
from jaxmsm.io.fits.saved import Record, write_fits
from jaxmsm.io.writing import Origin, PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECENT = 100


class FitResult(Foresight):
    """Made by `fit`, `fit_many`, `load` and `update`, not directly. It never changes."""

    _origin: Origin | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        build = partial(
            FitResult, measures=self._measures.pieces, regressors=self._regressors.pieces, inputs=self._inputs
        )
        return build, (self._estimate, *self._history.pieces), {"_origin": self._origin}

    @classmethod
    def _of(cls, record: Record) -> "FitResult":
        measures = () if record.measure is None else [pd.Series(record.measure)]
        regressors = () if record.regressors is None else [pd.DataFrame(record.regressors)]
        return cls(record.estimate, record.returns, measures=measures, regressors=regressors, inputs=record.inputs)

    def __repr__(self) -> str:
        outcome = f"{self.status}, log-likelihood {self.loglikelihood:.3f}"
        return f"<FitResult {self.name!r}: {model_name(self._estimate)}; {outcome}>"

    @in_float64
    def update(self, new_returns: Any, realized: Any = None, x: Any = None, inputs: PyTree = None) -> "FitResult":
        """A new result that has also seen `new_returns`, with their `realized`, `x` and `inputs`.

        No parameter changes. They may overlap the fit's returns, and must then agree with them. Those for the fit's
        last dates are taken if it has them as missing.
        """
        self._check_usable()
        new_returns = as_pandas(new_returns)
        later, replaces = self._history.continuation(new_returns, self.zeros)
        if later.empty:
            return self
        result = self._without_last(replaces)._extended(later, new_returns, realized, x, inputs)
        result._origin = self._origin
        return result

    def _without_last(self, count: int) -> "FitResult":
        """Of missing returns, which add nothing to the log-likelihood."""
        if not count:
            return self
        parts = (self._history, self._measures, self._regressors)
        history, measures, regressors = (part.without_last(count).pieces for part in parts)
        inputs = jax.tree.map(lambda values: values[:-count], self._inputs)
        return FitResult(self._estimate, *history, measures=measures, regressors=regressors, inputs=inputs)

    def _extended(self, later: pd.Series, new_returns: Any, realized: Any, x: Any, inputs: PyTree) -> "FitResult":
        """`later` holds the last of `new_returns`, labelled like the fit's."""
        fit, tracker = self._estimate, self._tracker
        recent, known = self._history.tail(_RECENT), self._measures.tail(_RECENT) if fit.spec.realized else None
        measure = later_measure(recent, known, new_returns, later, realized)
        given = as_series([new_returns] if np.ndim(new_returns) == 0 else new_returns, checked=False)
        regressors = regressors_for(given, x, fit.spec.regressors, recent.index, len(given) - len(later))
        inputs = later_inputs(self._inputs, given, inputs, recent.index, len(given) - len(later))
        sample, past = prepare(later, Given(measure, regressors, inputs), fit.spec.openings, self._past)
        for category, message in sample.cautions:
            warn(message, category)
        sample = sample.scored(fit.zeros)
        state, gain = tracker.state_after(sample, self._ending[0])
        if not np.isfinite(gain):
            raise InputError("The new returns are impossible under this model; check their units.")
        count = int(np.isfinite(sample.returns).sum())
        fit = replace(fit, loglikelihood=fit.loglikelihood + gain, nobs=fit.nobs + count, added=fit.added + count)
        measures = () if measure is None else self._measures.extended(pd.Series(measure)).pieces
        tables = () if regressors is None else self._regressors.extended(pd.DataFrame(regressors)).pieces
        history = self._history.extended(later).pieces
        result = FitResult(fit, *history, measures=measures, regressors=tables, inputs=joined(self._inputs, inputs))
        result.__dict__.update(model=self.model, _ending=(state, fit.loglikelihood), _past=past)
        return result

    def save(self, path: PathLike) -> None:
        """Write the fit and its returns as versioned JSON, atomically. `jaxmsm.load` reads it back.

        A loaded fit refuses to replace its own file if another job has changed that since.
        """
        write_fits(path, [self._record()], panel=False, origin=self._origin)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        alpha: float = 0.01,
        horizon: int = 250,
        posterior: Posterior | bool = False,
        inputs: PyTree = None,
    ) -> "Figure":
        """Returns with volatility and VaR breaches, the components over time, and the forecast.

        With `posterior`, the forecast becomes a fan that shows the error in the parameters. `inputs` is `forecast`'s.
        """
        from jaxmsm import plots

        title = heading(self.name, self._estimate)
        history = pd.concat(
            [self.returns.rename("return"), self.conditional_volatility, self.conditional_risk(alpha)], axis=1
        )
        # The regressors have no effect on the variance, which is all that is drawn.
        x = dict.fromkeys(self._estimate.spec.regressors, np.zeros(horizon)) or None
        forecast = self.forecast(horizon, posterior=posterior, x=x, inputs=inputs)
        term = pd.DataFrame({"single": forecast.variance.iloc[0], "cumulative": forecast.cumulative_variance.iloc[0]})
        return plots.finish(
            plots.overview(title, history, alpha, self.components(), self.half_lives, term, forecast.bands), path
        )
