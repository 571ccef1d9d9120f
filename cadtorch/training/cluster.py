"""Tells Lightning of ranks that have met already, so that it neither starts any nor guesses from the environment."""

from typing import Any

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment

from cadtorch._tools.evaluation.ranks import Ranks


class _Joined(ClusterEnvironment):
    """Each rank counts as a node with one device, which holds however the ranks are spread over machines."""

    creates_processes_externally = True
    main_address, main_port = "127.0.0.1", 0  # never used, as the process group exists

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    @staticmethod
    def detect() -> bool:
        return False

    def world_size(self) -> int:
        return self.ranks.size

    def global_rank(self) -> int:
        return self.ranks.rank

    def node_rank(self) -> int:
        return self.ranks.rank

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        pass

    def set_global_rank(self, rank: int) -> None:
        pass


def placement(device: torch.device, ranks: Ranks) -> dict[str, Any]:
    """The arguments of a `Trainer` that say where it runs."""
    gpu = device.index if device.index is not None or device.type == "cpu" else torch.cuda.current_device()
    return {
        "accelerator": device.type,
        "devices": [gpu] if device.type == "cuda" else 1,
        "num_nodes": ranks.size,
        "strategy": "ddp_find_unused_parameters_true" if ranks.size > 1 else "auto",
        "plugins": [_Joined(ranks)],
    }
