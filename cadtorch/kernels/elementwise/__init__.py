"""Runs a plain element-wise PyTorch function as one C loop, and its backward pass as another.

The function is written once. `loop` runs it on `symbols` to get an `expression`, `program` prints that as C, and
`operator` decides for each call whether the C loop or the function itself runs. `torch.compile` does the same for any
code, but takes half a minute where this takes half a second.
"""

from cadtorch.kernels.elementwise.operator import elementwise

__all__ = ["elementwise"]
