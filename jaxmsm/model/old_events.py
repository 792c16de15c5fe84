"""Events on known dates, such as earnings: a step in the log variance on the day of the reaction, and on the next."""

from collections.abc import Mapping
from dataclasses import replace

from jaxmsm.model.old_driver import SLOPE, Driver, Labels
from jaxmsm.model.parameters import Parameter
from jaxmsm.model.parts import PriorScales

# Centres and spreads, for the day and the next. Nothing is known of other events, and most are far smaller.
_EARNINGS, _OTHER = ((2.5, 0.35), (0.6, 0.15)), ((0.5, 1.0), (0.0, 0.5))
# Only a company has earnings, and single stocks differ little in their skew.
_SKEW_OF_A_STOCK = (-0.06, 0.03)


class Events(Driver):
    """Its inputs have two columns for each kind: the shares of an event that fall on this return, and on the last."""

    keyword = label = "events"

    @classmethod
    def parameters(cls, labels: Labels) -> Mapping[str, Parameter]:
        return {name: replace(SLOPE, typical_error=0.025) for kind in labels for name in (kind, f"{kind}_after")}

    @classmethod
    def prior(cls, labels: Labels, scales: PriorScales) -> Mapping[str, tuple[float, float]]:
        terms = {}
        for kind in labels:
            is_known = scales.is_daily and "earning" in kind.lower()
            terms[kind], terms[f"{kind}_after"] = _EARNINGS if is_known else _OTHER
            terms |= {"skew": _SKEW_OF_A_STOCK} if is_known else {}
        return terms
