"""MSM refitted over the windows of a backtest."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.procedure import estimate
from jaxmsm.estimation.sample import Sample
from jaxmsm.evaluation.tails import levels_for, tails_of
from jaxmsm.evaluation.windows import Predictions, Window
from jaxmsm.forecasting import variance
from jaxmsm.forecasting.origin import Origin
from jaxmsm.forecasting.risk import every_law
from jaxmsm.model.covariates import Covariates
from jaxmsm.parallel.scheduler import run_coroutines

# Steps between full searches. The refits in between start from the latest search's maximum.
_SEARCH_EVERY = 250


def refit(
    sample: Sample, windows: Sequence[Window], settings: Settings
) -> Iterator[tuple[Window, Estimate | Exception]]:
    """Each window's fit, as it finishes. No fit draws on returns after its own split."""
    settings = replace(settings, cov_type=None)
    leaders: list[Window] = []
    led_by = {}
    for window in windows:
        if not leaders or window.split - leaders[-1].split >= _SEARCH_EVERY:
            leaders.append(window)
        else:
            led_by[window] = leaders[-1]
    longest = max(window.split - window.first for window in windows)
    starts: dict[Window, Settings] = {}
    for group in (leaders, list(led_by)):
        fits = (
            estimate(sample[w.first : w.split].padded(longest), starts.get(led_by.get(w, w), settings)) for w in group
        )
        for position, outcome in run_coroutines(fits, len(group), longest):
            if group is leaders and isinstance(outcome, Estimate) and outcome.status == "converged":
                starts[group[position]] = replace(settings, starts=[outcome.params])
            yield group[position], outcome


def predict(
    fitted: Estimate, sample: Sample, window: Window, outlook: variance.Outlook, alpha: float, ahead: Covariates
) -> Predictions:
    eve = Origin.start(fitted.filter, fitted.model()).after(sample[window.first : window.split - 1])[0]
    origin = eve.after(sample[window.split - 1 : window.split])[0]
    later = sample[window.split : window.stop]
    scores = origin.table(lambda _filter, _model, steps: steps.log_score, later)
    variances = variance.from_every_origin(eve, sample[window.split - 1 : window.stop - 1], outlook, ahead)
    return Predictions(scores, tails_of(every_law(origin, later)[0], levels_for(alpha)), variances)
