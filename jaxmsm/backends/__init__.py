"""Run a filter with kernels or a JAX scan, and choose its precision and shapes. No higher layer knows the choice."""
