# Each AP cooperates with the two nearest rings of six. The two references run on the same frames.
neighbors: 13
receiver:
  modes: [cooperative, alone, central]
