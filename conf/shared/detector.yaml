consensus_rounds: 0
tolerance: null # stop a scene once an iteration changes its estimate by less than this share
memory_mb: 512.0
