"""C++ kernels for the binomial `exact` and `nested` filters, in float64 on a CPU."""
