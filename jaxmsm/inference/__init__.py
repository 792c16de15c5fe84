"""Likelihoods, beliefs and predictions, of whole series or a step at a time."""
