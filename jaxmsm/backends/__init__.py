"""What runs a filter: C++ kernels or a JAX scan, in which precision, and on which shapes. Nothing above knows which."""
