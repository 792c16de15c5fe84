"""Run the filters with CUDA kernels on an NVIDIA GPU."""
