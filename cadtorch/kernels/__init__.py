"""Optional C kernels for the CPU. Each has a plain PyTorch twin, which is its reference and serves every other case."""
