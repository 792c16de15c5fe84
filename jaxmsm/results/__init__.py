"""The fitted model, the results that are views of it, and their files and pictures."""
