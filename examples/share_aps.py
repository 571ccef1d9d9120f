"""Share one network's APs among ranks: torchrun --standalone --nproc-per-node=2 examples/share_aps.py"""

import os

import numpy as np
import torch.distributed as distributed

import cadtorch

if __name__ == "__main__":
    if "RANK" in os.environ:
        distributed.init_process_group("gloo")
    else:  # on its own, it is the only rank
        distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    rank, ranks = distributed.get_rank(), distributed.get_world_size()

    # A stand-in for a recording, of which a real rank would load only its own APs.
    scene = cadtorch.scenarios.urban().sample(4)
    y, pilots, positions = scene.observation.y, scene.observation.pilots, scene.observation.ap_positions
    aps = np.sort(np.array_split(positions[:, 0].argsort(), ranks)[rank])

    own = cadtorch.Observation(y[:, aps], pilots, 1.0, ap_positions=positions[aps])
    result = cadtorch.CAD()(cadtorch.share_aps(own, aps))
    aer = cadtorch.error_rates(result, scene.active)["aer"]
    print(f"Rank {rank} holds {len(aps)} APs. The network's AER is {aer:.4f}.")
    distributed.destroy_process_group()
