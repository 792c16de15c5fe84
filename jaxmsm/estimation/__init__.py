"""Maximum likelihood: coordinates, starts, optimisers, covariance and batches. Always in float64."""
