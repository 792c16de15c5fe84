"""Judging forecasts: windows, baselines, scores and tests."""
