"""The terms that come with jaxmsm. Each has one file, and `registry.py` lists them."""
