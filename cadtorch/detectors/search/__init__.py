"""The search of a recording, block by block: whiten, scan a grid, fit and cancel each arrival, and scan again."""
