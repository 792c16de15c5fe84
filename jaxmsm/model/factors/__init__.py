"""Factors in the variance that are known before each return. Users write theirs against the same class."""
