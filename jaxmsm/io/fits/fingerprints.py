"""What tells a resumed run that a saved fit is of the same data and options.

`options` holds public keywords of `fit`, with any preset spelled out. Journals outlive a release, so the text that is
hashed here never changes. A new keyword may join `options` only in the fits that use it.
"""

import hashlib
import json
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np


def _digest(text: str, arrays: Iterable[np.ndarray | None]) -> str:
    data = b"".join(array.tobytes() for array in arrays if array is not None)
    return hashlib.sha256(text.encode() + data).hexdigest()[:32]


def fingerprint(name: Hashable, options: Mapping[str, Any], data: Iterable[np.ndarray | None]) -> str:
    """`data` holds the returns, their dates, the measure and the regressors, as they were given."""
    # Adding zero turns -0.0 into 0.0, and a NaN's bits depend on how it arose.
    canonical = [np.where(np.isnan(x), np.nan, x + 0.0).astype("<f8") for x in data if x is not None]
    return _digest(json.dumps([str(name), options], sort_keys=True, default=float), canonical)


def fingerprint_until_version_2(
    name: Hashable,
    options: Mapping[str, Any],
    days: float,
    given: Iterable[np.ndarray | None],
    derived: Iterable[np.ndarray | None],
) -> str:
    """As the releases that wrote versions 1 and 2 of the format made it.

    `days` is the trading days in a step, and `given` holds the returns and the regressors. `derived` holds the logs of
    the time-of-day factor and of the rescaled measure.
    """
    model = {key: options[key] for key in ("k", "D", "binomial", "mean", "dist", "leverage")}
    model["fixed"] = frozenset()
    added = {key: options[key] for key in ("realized", "seasonal", "lags", "regressors")}
    fields = model | added if any(added.values()) else model
    specification = ", ".join(f"{key}={value!r}" for key, value in fields.items())

    once_per_sample = options["fixed"].get("gamma_1") == "1/T"
    fixed = options["fixed"] | ({"gamma_1": 0.5} if once_per_sample else {})
    search = options["optimizer"], sorted(fixed.items()), options["starts"], once_per_sample
    scoring = tuple(options[key] for key in ("method", "zeros", "tick", "cov_type", "max_iterations"))
    prior = f", {(options['prior'], days)!r}" if options["prior"] else ""

    text = f"({str(name)!r}, Specification({specification}), {search!r}, {scoring!r}{prior})"
    return _digest(text, [*given, *(np.round(x, 9) for x in derived if x is not None)])
