"""Gain tables, radio maps, AP positions and adjacency."""
