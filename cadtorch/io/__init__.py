"""Users' files: signals, gain tables and AP positions in; scenes and detections out."""

from cadtorch.io.export import write_scene
from cadtorch.io.network import read_network
from cadtorch.io.signals import SignalFile, read_scene

__all__ = ["SignalFile", "read_network", "read_scene", "write_scene"]
