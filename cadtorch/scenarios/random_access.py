"""A random-access (PRACH) occasion of NR or LTE."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._engine.signal.sequences.prach import numbering, preamble_spectra, spacing_for
from cadtorch.scenarios.scenario import Scenario


@dataclass(frozen=True, kw_only=True, eq=False)
class PRACHScenario(Scenario):
    """Each device is one preamble, and y holds the occasion's subcarriers, after the cyclic prefix is removed.

    `pilot_length` is 139 or 839. No two users pick the same preamble.

    Args:
        root_index: the logical index of the first root.
        cyclic_shift: N_CS, the samples of the sequence between two preambles of one root; 0 takes one from each root.
    """

    root_index: int = 0
    cyclic_shift: int = 17

    def __post_init__(self) -> None:
        if not isinstance(self.pilots, str) or self.pilots != Scenario.pilots:
            raise InputError("scenario.pilots does not apply to prach, whose pilots are the standard's preambles.")
        self._set(subcarrier_spacing_hz=spacing_for(self.pilot_length, self.subcarrier_spacing_hz))
        super().__post_init__()
        numbering(self.pilot_length, self.root_index, self.cyclic_shift, self.devices)

    def _warnings(self, seed: int) -> Iterator[str]:
        yield from super()._warnings(seed)
        late = self.max_delay_s * (self.subcarrier_spacing_hz or 0) * self.pilot_length
        if 0 < self.cyclic_shift <= late:
            yield (
                f"scenario.max_delay_s is {late:.1f} samples of the sequence, but scenario.cyclic_shift is "
                f"{self.cyclic_shift}. A preamble that late is the same signal as its neighbour."
            )

    def _pilots(self, seed: int, device: torch.device | str) -> Tensor:
        roots, shifts = numbering(self.pilot_length, self.root_index, self.cyclic_shift, self.devices)
        return torch.from_numpy(preamble_spectra(self.pilot_length, roots, shifts)).to(device, torch.complex64)
