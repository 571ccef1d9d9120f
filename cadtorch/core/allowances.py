"""The former home of `Assumptions`."""

from cadtorch.core.assumptions import KEYS, Allowances

__all__ = ["KEYS", "Allowances"]
