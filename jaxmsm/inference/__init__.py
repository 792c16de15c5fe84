"""Compute likelihoods, filtered distributions and forecasts, for a whole series or one step at a time."""
