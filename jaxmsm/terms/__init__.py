"""Define the built-in terms of a model. Each has one file, and `registry.py` lists them."""
