"""The paper's scheme: a common codebook, a tree code, and an activity detector as the inner decoder."""
