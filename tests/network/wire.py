"""Real encoders and decoders for what the fronthaul only counts, written from the formats' descriptions."""

import math
import struct

import numpy as np


class Bits:
    def __init__(self, data=b""):
        self.text = "".join(f"{byte:08b}" for byte in data)

    def put(self, value, width):
        assert 0 <= value < 2**width
        self.text += f"{value:0{width}b}" if width else ""

    def take(self, width):
        head, self.text = self.text[:width], self.text[width:]
        assert len(head) == width
        return int(head or "0", 2)

    def put_float(self, value):
        self.put(int.from_bytes(struct.pack(">f", value)[:2]), 16)

    def take_float(self):
        return struct.unpack(">f", self.take(16).to_bytes(2) + b"\0\0")[0]

    def to_bytes(self):
        return bytes(int(self.text[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(self.text), 8))


def _outward(value, sign):
    """A bfloat16 a little beyond the value."""
    word = int.from_bytes(struct.pack(">f", value + sign * abs(value) / 128))
    return struct.unpack(">f", ((word + 0x7FFF + (word >> 16 & 1)) >> 16 << 16).to_bytes(4))[0]


def _rank_bits(devices, named):
    return (math.comb(devices, named) - 1).bit_length()


def encode_update(round_, message, named, rests, bits):
    """`message` is [channels, devices], and `named` the rising indices that are sent."""
    out = Bits()
    out.put(round_ % 256, 8)
    out.put(sum(math.comb(n, k) for k, n in enumerate(named, 1)), _rank_bits(message.shape[1], len(named)))
    for values, rest in zip(message[:, named].tolist(), rests, strict=True):
        out.put_float(rest)
        low, high = _outward(min(values), -1), _outward(max(values), 1)
        out.put_float(low)
        out.put_float(high)
        for value in values:
            out.put(round(np.float32(value - low) / np.float32((high - low) / (2**bits - 1))), bits)
    return out.to_bytes()


def decode_update(data, channels, devices, count, bits):
    """The named devices, their values [channels, count], and each channel's value for the rest."""
    source, named, values, rests = Bits(data), [], [], []
    source.take(8)
    rank = source.take(_rank_bits(devices, count))
    for k in range(count, 0, -1):
        named.insert(0, max(n for n in range(devices) if math.comb(n, k) <= rank))
        rank -= math.comb(named[0], k)
    for _ in range(channels):
        rests.append(source.take_float())
        low, high = source.take_float(), source.take_float()
        values.append([low + source.take(bits) * (high - low) / (2**bits - 1) for _ in named])
    return named, np.array(values), rests


def _places(rows, column, triangular):
    """(row, 0 for the real part or 1 for the imaginary) of each number sent."""
    return [(row, part) for row in range(rows) for part in (0, 1) if not triangular or row >= column + part]


def encode_upload(signal, step, triangular):
    out = Bits()
    out.put(round(24 * (math.log2(step) + 12)), 10)
    for column, entries in enumerate(signal.T):
        parts = np.stack([entries.real, entries.imag], 1)
        levels = [round(parts[place] / step) for place in _places(len(signal), column, triangular)]
        folded = [2 * abs(level) - (level < 0) for level in levels]
        parameter = max(sum(folded) // len(folded), 1).bit_length() - 1
        out.put(parameter, 5)
        for value in folded:
            out.text += "1" * (value >> parameter) + "0"
            out.put(value % 2**parameter, parameter)
    return out.to_bytes()


def decode_upload(data, rows, columns, triangular):
    source, signal = Bits(data), np.zeros((rows, columns), complex)
    step = 2 ** (source.take(10) / 24 - 12)
    for column in range(columns):
        parameter = source.take(5)
        for row, part in _places(rows, column, triangular):
            value = (source.take(source.text.index("0") + 1).bit_count() << parameter) + source.take(parameter)
            signal[row, column] += 1j**part * step * (-(value + 1) // 2 if value % 2 else value // 2)
    return signal
