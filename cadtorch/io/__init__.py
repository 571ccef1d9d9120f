"""Users' files: signals, recordings, gain tables and AP positions in; scenes and annotations out."""

from cadtorch.io.recordings.annotations import write_annotations
from cadtorch.io.recordings.recording import Recording, read_recording
from cadtorch.io.signals.file import SignalFile, read_scene
from cadtorch.io.tables.network import read_network
from cadtorch.io.writers.export import write_scene

__all__ = [
    "Recording",
    "SignalFile",
    "read_network",
    "read_recording",
    "read_scene",
    "write_annotations",
    "write_scene",
]
