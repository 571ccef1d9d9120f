# Each AP cooperates with the ring around it. The two references run on the same frames.
neighbors: 7
receiver:
  modes: [cooperative, alone, central]
