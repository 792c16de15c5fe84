"""Finding the best of the likelihood's modes."""
