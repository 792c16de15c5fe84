"""Estimation: from a `Spec` and a sample to an estimate, for one series or many."""
