"""What the coded scheme is compared with: the tree code in the same frame, and FASURA's published figures."""

from dataclasses import fields

from cadtorch._core.errors import InputError
from cadtorch.unsourced.coded.scenario import CodedScenario
from cadtorch.unsourced.frames import FrameScenario
from cadtorch.unsourced.tree.scenario import UnsourcedScenario

_BLOCK_BITS, _CLOSING_SUB_SLOTS, _BITS_PER_SUB_SLOT = 12, 3, 3.15
"""As in the paper's code: the first sub-slot has no parity, the last three nothing else, and the rest about 3 bits."""
_FASURA_EBN0_DB = {100: -12.3, 200: -12.0, 300: -11.65, 500: -10.9, 800: -8.5}
_FASURA_SETTING = {"channel_uses": 3200, "message_bits": 100, "antennas": 50, "aps": 1, "gain_law": "equal"}
_FASURA_P_ERROR = 0.05


def tree_counterpart(coded: CodedScenario) -> UnsourcedScenario:
    """The tree code with the same devices, network, antennas and message, in the channel uses that it can fill."""
    later_bits = coded.message_bits - _BLOCK_BITS
    middle = max(1, round(later_bits / _BITS_PER_SUB_SLOT))
    parity = [0, *(_BLOCK_BITS - (later_bits + slot) // middle for slot in range(middle))]
    parity += [_BLOCK_BITS] * _CLOSING_SUB_SLOTS
    if later_bits < 0 or coded.channel_uses < 2 * len(parity):
        raise InputError(
            f"No tree code of {_BLOCK_BITS}-bit blocks sends {coded.message_bits} bits in {coded.channel_uses} channel "
            "uses. Set frontier.schemes=[coded]."
        )
    return UnsourcedScenario(
        **{each.name: getattr(coded, each.name) for each in fields(FrameScenario)},
        pilot_length=coded.channel_uses // len(parity),
        block_bits=_BLOCK_BITS,
        parity_bits=parity,
        pilots="dft",
    )


def fasura_ebn0_db(coded: CodedScenario, p_error: float | None) -> float | None:
    """What Gkagkos, Narayanan, Chamberland and Georghiades published for this setting, if they did. It is told K."""
    same = all(getattr(coded, name) == value for name, value in _FASURA_SETTING.items()) and coded.gains_db is None
    return _FASURA_EBN0_DB.get(coded.active) if same and p_error == _FASURA_P_ERROR else None
