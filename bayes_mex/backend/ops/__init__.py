"""PyTensor operations, most of them numba kernels with hand-written gradients."""
