"""Score forecasts out of sample, beside baselines."""
