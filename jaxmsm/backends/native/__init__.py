"""C++ kernels for a CPU."""
