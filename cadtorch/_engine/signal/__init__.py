"""What the receiver assumes of the signal, and the waveforms that transmitters send."""

from cadtorch._engine.signal.model import SignalModel

__all__ = ["SignalModel"]
