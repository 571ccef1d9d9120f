"""The APs that this process holds: all of a network's, or one rank's part of them.

Code that looks across APs, outside the links, does so through a `Shard`. For a whole network each method is plain
indexing. For a part, those that say so reduce over the ranks, and every rank must then call them in the same order.
"""

from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.errors import InputError


def world_size() -> int:
    """The ranks of torch.distributed's default group, or 1 if there is none."""
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def for_sending(values: Tensor) -> Tensor:
    """A dense copy that torch.distributed can carry."""
    if values.requires_grad:
        raise InputError("Gradients do not cross ranks. With APs shared among ranks, detect under torch.no_grad().")
    dtype = torch.uint8 if values.dtype == torch.bool else values.dtype
    return values.to(dtype, memory_format=torch.contiguous_format, copy=True)


class Shard:
    """A whole network. An AP's number is the network's; its row is its place in this process's arrays."""

    def network_aps(self, rows: int) -> int:
        """How many APs the network has, if arrays here have so many `rows`."""
        return rows

    def own(self, values: Any, axis: int = 1) -> Any:
        """The rows of an array or a tensor whose `axis` runs over all of the network's APs."""
        return values

    def row_of(self, ap: Tensor) -> Tensor:
        """Each AP's row, or one past the last row for an AP that another rank holds."""
        return ap

    def nearest_row(self, ap: Tensor) -> Tensor:
        """The same, with some valid row for the APs of other ranks."""
        return ap

    def where_held(self, ap: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
        """`values` where `ap` is held here."""
        return values

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks; of booleans, whether any is true. Reduces."""
        return values

    def least(self, count: int, device: torch.device) -> int:
        """The smallest of the ranks' counts. Reduces."""
        return count

    def joined(self, values: Float[Tensor, "... aps"]) -> Float[Tensor, "... network_aps"]:
        """A few numbers for each of the network's APs, never one for each device. Reduces."""
        return values

    def winner(self, merit: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """From each rank's largest `merit` and its row, the network's and its AP. The lower AP wins a tie. Reduces."""
        return merit, row

    def require_same(self, values: Tensor, what: str) -> None:
        """Raise unless all ranks found these values. Reduces."""

    def refuse(self, what: str, why: str) -> None:
        """Raise if the network is split. `why` continues a sentence that starts with `what`."""

    def best(self, merit: Float[Tensor, "scenes aps devices"]) -> Int[Tensor, "scenes devices"]:
        """The network's AP of the largest merit. Reduces."""
        return self.winner(*merit.detach().max(1))[1]

    def at(self, values: Float[Tensor, "scenes aps devices"], ap: Int[Tensor, "scenes devices"]) -> Tensor:
        """Each device's value at its AP, wherever that is held. Reduces."""
        return self.total(self.where_held(ap, values.gather(1, self.nearest_row(ap)[:, None])[:, 0], 0))


WHOLE = Shard()


class Part(Shard):
    """This rank's part of a network, in the default process group. Its rows are its APs in rising order.

    Args:
        owners: the rank that holds each AP.
    """

    def __init__(self, owners: Int[np.ndarray, " network_aps"]) -> None:
        self.owners, self.rank = owners, distributed.get_rank()
        self.aps = np.flatnonzero(owners == self.rank)
        self._rows = np.full(len(owners), len(self.aps))
        self._rows[self.aps] = np.arange(len(self.aps))

    def numbers(self, device: torch.device | str) -> Int[Tensor, " aps"]:
        """The AP of each row."""
        return torch.from_numpy(self.aps).to(device, non_blocking=True)

    def _holds(self, ap: Tensor) -> Bool[Tensor, "..."]:
        return self.row_of(ap) < len(self.aps)

    def _reduced(self, values: Tensor, operation: Any) -> Tensor:
        result = for_sending(values)
        distributed.all_reduce(result, operation)
        return result.to(values.dtype)

    def network_aps(self, rows: int) -> int:
        return len(self.owners)

    def own(self, values: Any, axis: int = 1) -> Any:
        if isinstance(values, Tensor):
            return values.index_select(axis, self.numbers(values.device))
        return values.take(self.aps, axis)

    def row_of(self, ap: Tensor) -> Tensor:
        return torch.from_numpy(self._rows).to(ap.device, non_blocking=True)[ap]

    def nearest_row(self, ap: Tensor) -> Tensor:
        return self.row_of(ap).clamp_max(len(self.aps) - 1)

    def where_held(self, ap: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
        return torch.where(self._holds(ap), values, otherwise)

    def total(self, values: Tensor) -> Tensor:
        return self._reduced(
            values, distributed.ReduceOp.MAX if values.dtype == torch.bool else distributed.ReduceOp.SUM
        )

    def least(self, count: int, device: torch.device) -> int:
        return int(self._reduced(torch.tensor(count, device=device), distributed.ReduceOp.MIN))

    def joined(self, values: Tensor) -> Tensor:
        spread = values.new_zeros(*values.shape[:-1], len(self.owners))
        return self.total(spread.index_copy(-1, self.numbers(values.device), values))

    def winner(self, merit: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        merit = torch.where(merit.isnan(), torch.inf, merit)  # as `max` takes it
        top = self._reduced(merit, distributed.ReduceOp.MAX)
        ap = torch.where(merit == top, self.numbers(row.device)[row], len(self.owners))
        return top, self._reduced(ap, distributed.ReduceOp.MIN)

    def require_same(self, values: Tensor, what: str) -> None:
        high, negated_low = self._reduced(torch.stack([values, -values]).double(), distributed.ReduceOp.MAX)
        if not torch.allclose(high, -negated_low, rtol=1e-4, atol=1e-6 * float(high.abs().max())):
            raise InputError(f"With APs shared among ranks, every rank must have the same {what}, but they differ.")

    def refuse(self, what: str, why: str) -> None:
        raise InputError(f"{what} {why}, so it cannot run with APs shared among ranks. Run it as one process.")
