"""CUDA kernels for an NVIDIA GPU."""
