"""How a message and a frame are split. Sizes that are not given are derived, and those that do not add up refused."""

import math

from cadtorch._core.errors import InputError, check_count

MAX_SIGNATURE_BITS = 22
MAX_CODE_LENGTH = 2**13
_SIGNATURES_PER_USE = 20
"""A frame bears about one device for every four channel uses, and then about 1 % of them share a signature."""
_PILOT_SHARE, _LEAST_PILOT_SHARE = 0.28, 0.18
_CODE_RATE = 0.2


def _code_length(carried: int, data_uses: float) -> int:
    """The power of 2 nearest to the usual rate, or the longest that fits, but none too short for the bits."""
    wanted = round(math.log2(carried / _CODE_RATE))
    fitting = math.floor(math.log2(max(2 * data_uses, 1)))
    return max(min(2 ** min(wanted, fitting), MAX_CODE_LENGTH), 2 ** math.ceil(math.log2(carried)), 2)


def derive_sizes(
    message_bits: int,
    channel_uses: int,
    check_bits: int,
    signature_bits: int | None,
    code_length: int | None,
    pilot_length: int | None,
    spreading: int | None,
) -> tuple[int, int, int, int]:
    """The last four, with those that are None filled in: channel_uses = pilot_length + spreading · code_length / 2."""
    check_count("message_bits", message_bits, 2)
    check_count("channel_uses", channel_uses, 2)
    check_count("check_bits", check_bits, 0, 64)
    given = {"code_length": code_length, "pilot_length": pilot_length, "spreading": spreading}
    for name, value in (given | {"signature_bits": signature_bits}).items():
        if value is not None:
            check_count(name, value, 1, MAX_SIGNATURE_BITS if name == "signature_bits" else math.inf)
    if signature_bits is None:
        wanted = math.ceil(math.log2(_SIGNATURES_PER_USE * channel_uses))
        signature_bits = min(wanted, message_bits - 1, MAX_SIGNATURE_BITS)
    if signature_bits >= message_bits:
        raise InputError(f"signature_bits is {signature_bits}, which leaves none of {message_bits} bits for the code.")
    if pilot_length is not None and pilot_length >= channel_uses:
        raise InputError(f"pilot_length is {pilot_length}, which leaves none of {channel_uses} channel uses for data.")

    carried = message_bits - signature_bits + check_bits
    if carried > (code_length or MAX_CODE_LENGTH):
        raise InputError(
            f"code_length is {code_length or f'at most {MAX_CODE_LENGTH}'}, but the code must carry {carried} bits: "
            f"{message_bits} of the message, less {signature_bits} in the signature, and {check_bits} of the check."
        )
    data_uses = channel_uses - (pilot_length or _PILOT_SHARE * channel_uses)
    most_data_uses = channel_uses - (pilot_length or _LEAST_PILOT_SHARE * channel_uses)
    code_length = code_length or _code_length(carried, most_data_uses / (spreading or 1))
    if code_length.bit_count() != 1 or not 2 <= code_length <= MAX_CODE_LENGTH:
        raise InputError(f"code_length must be a power of 2 from 2 to {MAX_CODE_LENGTH}, not {code_length}.")

    symbols = code_length // 2
    if spreading is None:
        spreading = max(1, round(data_uses / symbols))
        if pilot_length is None and spreading > 1 and symbols * spreading > most_data_uses:
            spreading -= 1
    left = channel_uses - symbols * spreading
    data = f"{symbols} symbols (code_length / 2) with a spreading of {spreading} take {symbols * spreading}"
    if left < 1:
        raise InputError(f"The sizes do not add up: {data} of {channel_uses} channel uses, which leaves no pilot.")
    if pilot_length not in (None, left):
        raise InputError(
            f"The sizes do not add up: {data} of {channel_uses} channel uses, which leaves {left} for the pilot, "
            f"but pilot_length is {pilot_length}."
        )
    return signature_bits, code_length, left, spreading
