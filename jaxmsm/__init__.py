"""Markov-Switching Multifractal volatility models, fitted by gradient in JAX."""

import lazy_loader

from jaxmsm import threads  # Its hook must be in place before any fork.

__version__ = "0.1.0"

# The names in __init__.pyi are loaded on first use, so that `jaxmsm --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
