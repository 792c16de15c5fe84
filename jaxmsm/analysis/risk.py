"""Tables of risk."""

import numpy as np
import pandas as pd
from jaxtyping import Float

MEASURES = ["value_at_risk", "expected_shortfall"]


def with_breaches(tails: Float[np.ndarray, "T 2"], gains: Float[np.ndarray, " T"], index: pd.Index) -> pd.DataFrame:
    breach, missing = gains < -tails[:, 0], np.isnan(gains)
    return pd.DataFrame(tails, index, MEASURES).assign(
        breach=pd.arrays.BooleanArray(breach, missing) if missing.any() else breach
    )
