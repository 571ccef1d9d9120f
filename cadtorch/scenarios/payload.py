"""The data symbols that follow each device's pilot."""

from dataclasses import dataclass

from jaxtyping import Complex
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import check_choice, check_count
from cadtorch.scenarios.block import Block
from cadtorch.signal.modulation import MODULATIONS


@dataclass(frozen=True, kw_only=True, eq=False)
class Payload(Block):
    """Data symbols have the pilot's mean power, and pass through the same channel.

    Args:
        data_symbols: this many random symbols follow the pilot, and y has that many more rows.
        modulation: `qpsk`, `bpsk` or `16qam`.
    """

    data_symbols: int = 0
    modulation: str = "qpsk"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.data_symbols", self.data_symbols, 0)
        check_choice("scenario.modulation", self.modulation, MODULATIONS)

    def _symbols(self, most: int, draws: Draws) -> Complex[Tensor, "scenes most data_symbols"]:
        modulation = MODULATIONS[self.modulation]
        ones = draws.words("data", most, self.data_symbols * modulation.bits_per_symbol) < 0
        return modulation.symbols(1 - 2 * ones.float())
