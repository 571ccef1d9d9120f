"""Geometry, the neighbour graph, and the fronthaul: the only way between APs."""
