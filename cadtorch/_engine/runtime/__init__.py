"""What surrounds any detector, once: its graph, hidden knowledge, chunks, shards, budgets, and what combines."""
