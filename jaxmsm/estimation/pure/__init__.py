"""Fitting as pure JAX, which works under `jit`, `grad` and `vmap`."""
