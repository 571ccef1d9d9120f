"""Users' files: signals, gain tables and AP positions in; scenes and detections out."""

from cadtorch.io.signals.file import SignalFile, read_scene
from cadtorch.io.tables.network import read_network
from cadtorch.io.writers.export import write_scene

__all__ = ["SignalFile", "read_network", "read_scene", "write_scene"]
