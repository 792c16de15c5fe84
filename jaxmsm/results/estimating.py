"""From users' returns and data to fitted models, for one series or for a panel."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data, PastRows
from jaxmsm.data.calendar import trading_days_of
from jaxmsm.data.checks import UnusableSeries, sparse_spacing
from jaxmsm.data.series import as_series, panel_members, reading_warnings
from jaxmsm.data.table import Table
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, emit_once_each, warn
from jaxmsm.fitting.panels import estimate_locally, estimate_on_cluster
from jaxmsm.fitting.procedure import estimate, failure
from jaxmsm.fitting.scheduler import run_coroutine
from jaxmsm.fitting.settings import Settings, settle
from jaxmsm.fitting.spec import Spec, as_data
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.covariates import REGRESSORS, Covariates, Sample
from jaxmsm.model.msm import MSM, in_current_precision
from jaxmsm.model.parameters import in_range
from jaxmsm.model.state_space import in_numpy
from jaxmsm.progress import progress_display
from jaxmsm.results.describing import described, options_of, spec_of
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.journal import Journal, fingerprints, open_journal
from jaxmsm.results.panel import Panel
from jaxmsm.results.saved import write_fits
from jaxmsm.terms.linear import regressor_names
from jaxmsm.terms.registry import INPUTS, Terms
from jaxmsm.terms.time_of_day import TimeOfDay, warn_of_daily_pattern
from jaxmsm.writing import PathLike, csv_text, write_text


def take_in(
    series: pd.Series, data: Data, terms: Terms, kept: Any = slice(None)
) -> tuple[Table, Sample, list[Message]]:
    """Put the data beside a series, keep some rows, and prepare those for the filter.

    The warnings come last. They are not raised, since a series that cannot be fitted should give only its error.
    """
    with captured(mute=True) as raised:
        table = terms.read(series, data, PastRows(series)).rows(kept)
        sample = terms.prepare(table)[0]
        if terms.find(TimeOfDay) is None:
            warn_of_daily_pattern(series)
        if spacing := sparse_spacing(~np.isnan(sample.returns)):
            warn(
                "sparse_returns",
                DataWarning,
                "The returns come only every {spacing} rows, as weekly ones in a daily table do, but each is taken to "
                "cover one row. If they span the gaps, call dropna(), and do not mix spacings in a portfolio.",
                spacing=spacing,
            )
    return table, replace(sample, days=trading_days_of(table.index)), raised


def fit_series(returns: Any, spec: Spec, data: Data, settings: Settings | None = None) -> Fitted:
    """Fit one series, and raise its warnings. `settings` replaces those that the Spec resolves to."""
    series, settings = as_series(returns), settings or settle(spec, data)
    table, sample, raised = take_in(series, data, settings.structure.terms)
    found = run_coroutine(estimate(sample, settings))
    found = replace(found, notes=(*raised, *found.notes))
    emit(*found.notes)
    return Fitted(spec, found.with_notes(reading_warnings(returns, table.name)), (table,))


def fit_panel(
    panel: Any, spec: Spec, data: Data, output: PathLike | None = None, progress: bool | None = None, client: Any = None
) -> Panel:
    """Fit each series of a panel, as `fit_many` describes."""
    settings, members = settle(spec, data, is_remote=client is not None), panel_members(panel)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    with nullcontext() if output is None else open_journal(output, partial(_publish, output)) as journal:
        fits, raised = _fit_each(members, spec, data, settings, journal, progress, client)
    emit_once_each(message.about(name) for name in members for message in raised.get(name, ()))
    return Panel.stacked(fits)


def _fit_each(
    members: dict[Hashable, Any],
    spec: Spec,
    data: Data,
    settings: Settings,
    journal: Journal | None,
    progress: bool | None,
    client: Any,
) -> tuple[list[Fitted], dict[Hashable, Sequence[Message]]]:
    """Give every series' fit, and the warnings of those that were fitted now."""
    terms = settings.structure.terms
    done: dict[Hashable, Fitted] = {}
    raised: dict[Hashable, Sequence[Message]] = {}
    waiting: list[tuple[Table, Sample, str]] = []
    for name, member in members.items():
        try:
            series = as_series(member)
            series.name = name
            table, sample, raised_now = take_in(series, terms.for_series(data, name, members), terms)
        except UnusableSeries as error:
            empty = Table.of(pd.Series(dtype=float, name=name))
            done[name] = Fitted(spec, failure(error, np.zeros(0), settings), (empty,))
            continue
        keys = fingerprints(table, sample, settings)
        if journal and (earlier := journal.find(keys, spec, table, settings)):
            done[name] = earlier
        else:
            raised[name] = raised_now
            waiting.append((table, sample, keys[0]))

    def finished() -> list[Fitted]:
        return [done[name] for name in members if name in done]

    samples = [sample for _, sample, _ in waiting]
    outcomes = estimate_locally(samples, settings) if client is None else estimate_on_cluster(client, samples, settings)
    what = f"Fitting ({len(done)} settled already)" if done else "Fitting"
    with progress_display(what, len(waiting), progress) as advance:
        for position, found in outcomes:
            table, _, key = waiting[position]
            name = table.name
            raised[name] = notes = (*raised[name], *found.notes) if found.is_usable else ()
            # A worker sends back a copy of the structure, which would be kept once for each series.
            found = replace(found, structure=settings.structure, notes=notes, fingerprint=key)
            done[name] = Fitted(spec, found.with_notes(reading_warnings(members[name], name)), (table,))
            if journal:
                journal.add(done[name], finished, len(done))
            advance()
    if journal:
        journal.close(finished())
    return finished(), raised


def _publish(output: PathLike, fits: Sequence[Fitted]) -> None:
    if Path(output).suffix.lower() == ".csv":
        write_text(output, csv_text(Panel.of(fits).to_frame()))
    else:
        write_fits(output, fits, panel=True)


@in_float64
def evaluate_model(model: MSM, returns: Any, data: Data, method: str, units: str | None) -> Fitted:
    """Filter a series with a model, as `evaluate` describes."""
    precision = model.sigma.dtype if isinstance(model, MSM) else float
    model = in_numpy(in_current_precision(model))
    if not in_range(model):
        raise InputError("A parameter of this model is NaN or outside its range; train a jaxmsm.Trainable instead.")
    if model.mu.ndim:
        raise InputError("mu has a value for each return, and none for later ones; give a constant.")
    if isinstance(inputs := data.get(INPUTS), Covariates):
        data = as_data({REGRESSORS: inputs.regressors, **data, INPUTS: inputs.inputs})
    if model.regression is not None and REGRESSORS in data:
        names = regressor_names(data[REGRESSORS], REGRESSORS)
        if len(names) != len(model.regression.beta):
            raise InputError(
                f"This model's mean has {len(model.regression.beta)} regressors, and x has {len(names)} columns."
            )
        # Columns that lack the model's names are taken in their order.
        if set(names) != set(model.regression.regressors):
            model = replace(model, regression=replace(model.regression, regressors=names))

    structure, params = described(model, precision)
    zeros = Zeros.of(model)
    spec = spec_of(options_of(structure, params, zeros) | {"method": method, "units": units})
    filter = structure.filter(method, tied=model.k == 1 or params.get("b") == 1)
    settings = replace(settle(Spec(1, units=units), {}), structure=structure, filter=filter, fixed=params, zeros=zeros)
    return fit_series(returns, spec, data, settings)
