"""Run the filters with C++ kernels on a CPU."""
