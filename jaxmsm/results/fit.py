"""A fitted model, and everything that can be asked of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Beside
from jaxmsm.data.series import doubts_of
from jaxmsm.data.updates import History, NothingNew, Observed, as_new_returns
from jaxmsm.errors import InputError, overheard, warn
from jaxmsm.frames import as_pandas
from jaxmsm.inference.risk import at_dates, levels_for, tail_of
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.results import reporting
from jaxmsm.results.future import Forecasting
from jaxmsm.results.posterior import Posterior
from jaxmsm.results.remarks import with_new, with_update
from jaxmsm.results.saved import Record, write_fits
from jaxmsm.results.summary import heading, model_name
from jaxmsm.results.tables import Levels, as_levels, held
from jaxmsm.terms.events import EventCalendar
from jaxmsm.terms.registry import Given, observe, prepare
from jaxmsm.writing import PathLike, Provenance, check_writable

_RECENT = 100


class FitResult(Forecasting):
    """A fitted model, with its data. It is made by `fit`, `evaluate`, `load` or `update`, and never changes.

    Volatilities, forecasts and losses are per step, in the units of the returns, unless a method says otherwise.
    """

    _origin: Provenance | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return FitResult, (self._estimate, self._history), {"_origin": self._origin}

    @classmethod
    def _of(cls, record: Record) -> "FitResult":
        return cls(record.estimate, History([Observed(record.returns, record.given, record.pending)]))

    @property
    def realized(self) -> pd.Series | None:
        """The realised measure as it was given, on the returns' dates, or None."""
        returns, given, _ = self._history.whole()
        return pd.Series(given["realized"], returns.index, name="realized") if "realized" in given else None

    def __repr__(self) -> str:
        outcome = f"{self.status}, log-likelihood {self.loglikelihood:.3f}"
        return f"<FitResult {self.name!r}: {model_name(self._estimate)}; {outcome}>"

    @checks_keywords
    @in_float64
    def update(
        self,
        new_returns: Any,
        realized: Any = None,
        x: Any = None,
        inputs: PyTree = None,
        *,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
    ) -> "FitResult":
        """Move the filter forward over later returns, without a refit.

        Its cost does not grow with the length of the history.

        Parameters
        ----------
        new_returns : Series, array or float
            Log returns, in the fit's units. They may overlap the fit's own, and must then agree with them. Those for
            its last dates are taken if it has them as missing.
        realized, x, inputs, implied, variance_x
            Whatever came with them, as in `fit`.
        events : mapping or table, optional
            These join the events that the fit knows, even with no new returns. A calendar that repeats some of those is
            taken as a fresh copy, and replaces the dates ahead that it covers.

        Returns
        -------
        FitResult
            A new result with the same parameters. Its `loglikelihood` and `nobs` cover all the returns.

        Examples
        --------
        >>> returns = jaxmsm.load_example("sp500")
        >>> res = jaxmsm.fit(returns.loc[:"2018-11-30"], preset="forecast")
        >>> res.nobs, res.update(returns.loc["2018-11-01":]).nobs
        (5011, 5030)
        """
        self._check_usable()
        given = {"realized": realized, "x": x, "inputs": inputs, "implied": implied, "variance_x": variance_x}
        with overheard() as heard:
            result = self._updated(as_pandas(new_returns), events, given)
        if result is not self:
            result._note(with_new(heard, doubts_of(new_returns, self.name)))
        return result

    def _note(self, warnings: Sequence[str]) -> None:
        """Keep those of the update that is making this result."""
        if messages := [message.removeprefix(f"{self.name}: ") for message in warnings]:
            notes = with_update(self.notes, messages, self._history.pieces[-1].returns.index)
            self._estimate = replace(self._estimate, notes=notes)

    def _updated(self, new_returns: Any, events: Any, given: Given) -> "FitResult":
        known = self._with_events(events)
        try:
            later, replaces = self._history.continuation(new_returns, self.zeros)
        except NothingNew:
            if known is self:
                raise
            return known
        if later.empty:
            return known

        # Missing returns add nothing to the log-likelihood, so those that have come late are simply dropped.
        base = (
            FitResult(self._estimate, History([known._history.whole().rows(slice(-replaces))])) if replaces else known
        )
        result = base._extended(later, as_new_returns(new_returns).rename(later.name), given)
        result._origin = self._origin
        return result

    def _with_events(self, events: Any) -> "FitResult":
        """Itself, unless they change its calendar. No past return is affected."""
        if events is None:
            return self
        *earlier, last = self._history.pieces
        with overheard() as heard:
            calendar = EventCalendar().revised(events, self._recent(_RECENT), self._estimate.structure)
        if calendar.equals(last.pending["events"]):
            return self
        revised = last._replace(pending={**last.pending, "events": calendar})
        result = FitResult(self._estimate, History([*earlier, revised]))
        result.__dict__.update(model=self.model, _ending=self._ending, _past=self._past, _origin=self._origin)
        result._note(heard)
        return result

    @in_float64
    def _extended(self, later: pd.Series, new_returns: pd.Series, given: Given) -> "FitResult":
        """`later` holds the last of `new_returns`, labelled like the fit's."""
        fit = self._estimate
        rows = Beside(new_returns, self._recent(_RECENT), len(new_returns) - len(later))
        observed = observe(later, given, fit.structure, rows)
        sample, past = prepare(observed, fit.structure, self._past)
        for category, message in sample.cautions:
            warn(message, category)

        sample = sample.scored(self.zeros)
        origin, gain = self._ending[0].after(sample)
        if not np.isfinite(gain):
            raise InputError("The new returns are impossible under this model; check their units.")

        count = int(np.isfinite(sample.returns).sum())
        fit = replace(fit, loglikelihood=fit.loglikelihood + gain, nobs=fit.nobs + count, added=fit.added + count)
        result = FitResult(fit, self._history.extended(observed))
        result.__dict__.update(model=self.model, _ending=(origin, fit.loglikelihood), _past=past)
        return result

    @in_float64
    def _on(self, observed: Observed) -> "FitResult":
        """The same model, filtered over a revised copy of its data."""
        result, fit = FitResult(self._estimate, History([observed])), self._estimate
        count = int(np.isfinite(result._sample.returns).sum())
        added = max(fit.added + count - fit.nobs, 0)
        result._estimate = replace(fit, loglikelihood=result._ending[1], nobs=count, added=added)
        return result

    @checks_keywords
    def save(self, path: PathLike) -> None:
        """Write the fit and its data as JSON, for `load`. The file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path
            The file. A loaded fit refuses to replace its own file if another job has changed that since.
        """
        write_fits(path, [self._record()], panel=False, origin=self._origin)

    @checks_keywords
    def plot(
        self,
        path: PathLike | None = None,
        *,
        alpha: float = 0.01,
        horizon: int = 250,
        posterior: Posterior | bool = False,
        inputs: PyTree = None,
        ax: Any = None,
    ) -> Any:
        """Draw three panels: returns with volatility and breaches, the components over time, and the forecast.

        Parameters
        ----------
        path : str or path, optional
            A .png, .pdf or .svg file to save the figure to.
        alpha : float, default 0.01
            The tail probability of the value at risk.
        horizon : int, default 250
            The steps of the forecast.
        posterior : Posterior or bool, default False
            Whether to draw the forecast as a fan, which shows the error in the parameters.
        inputs : pytree, optional
            As in `forecast`.
        ax : Axes or list of Axes, optional
            Where to draw, with an Axes for each panel in turn. Panels beyond the last, and any whose place is None, are
            left out; so a single Axes gets the first panel.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        title = heading(self.name, self._estimate)
        history = pd.concat(
            [self.returns.rename("return"), self.conditional_volatility, self.conditional_risk(alpha)], axis=1
        )
        outlook = ForecastOptions(horizon, 2000, 0)
        # The regressors have no effect on the variance, which is all that is drawn.
        x = dict.fromkeys(self._estimate.structure.regressors, np.zeros(horizon)) or None
        ahead = self._ahead(horizon, {"x": x, "inputs": inputs}, may_guess=True)
        forecast = self._from_last_date(outlook, ahead, None, posterior)
        term = pd.DataFrame({"single": forecast.variance.iloc[0], "cumulative": forecast.cumulative_variance.iloc[0]})
        if "events" in ahead.drivers:
            history["event"] = self._sample.covariates.drivers["events"][:, ::2].any(1)
            term["event"] = ahead.drivers["events"][:, ::2].any(1)
        picture = plots.overview(title, history, alpha, self.components(), self.half_lives, term, forecast.bands)
        return picture.draw(path, ax)

    @checks_keywords
    @in_float64
    def report(
        self,
        path: PathLike,
        *,
        alpha: Levels = (0.01, 0.025),
        horizon: int = 1,
        side: str = "long",
        simple: bool = False,
        units: str | None = None,
        paths: int = 100_000,
        seed: int = 0,
        posterior: Posterior | bool = False,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page: today's risk, events ahead, its history, tests and warnings.

        Parameters
        ----------
        path : str or path
            The file.
        alpha, horizon, side, simple, units, paths, seed, posterior, x, inputs, variance_x
            As in `risk`. The history and the tests are at the first `alpha`.
        notes : list of str, optional
            Your own, to stand among the warnings.
        """
        of_risk = passed_on(locals(), "self", "path", "alpha", "notes")
        from jaxmsm.results.page import Page, write_report

        check_writable(path)
        levels = as_levels(alpha)
        fits = {str(self.name or "The series"): self}
        with overheard() as heard:
            risk = self.risk(levels, **of_risk)
            position = held(side, simple, units, self)
        laws = at_dates(self._laws(), slice(-reporting.HISTORY, None))
        tails = np.stack([tail_of(laws, level, position) for level in levels_for(levels[0])], 1)
        gains = pd.Series(-position.loss(self._sample.returns), self.returns.index)
        history, tests = reporting.history_and_tests(gains, tails, levels[0], seed)

        page = Page(
            title="Risk" if self.name is None else f"Risk of {self.name}",
            model=model_name(self._estimate),
            units=units or self.units,
            meaning=f"Losses of a {side} position, as {'simple' if simple else 'log'} returns.",
            risk=risk,
            parts=None,
            events=reporting.events_ahead(fits),
            history=history,
            unfitted_dates=self._estimate.added,
            tests=tests,
            warnings=reporting.warnings_of(fits, reporting.as_notes(notes), heard),
            params=self.params,
        )
        write_report(page, path)
