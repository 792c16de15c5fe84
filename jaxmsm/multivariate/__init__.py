"""Several series at once, on plain arrays: the bivariate model, and margins joined by a copula."""
