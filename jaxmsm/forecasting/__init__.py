"""From a fitted model to volatility paths, forecasts, risk measures and their evaluation."""
