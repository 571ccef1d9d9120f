"""Complex samples from their real and imaginary parts, I and Q. Every format's samples go through `joined`."""

import math
import re

import numpy as np

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_FIELD_NAMES = (*PART_NAMES, ("real", "imaginary"), ("inphase", "quadrature"), ("x", "y"), ("f0", "f1"))
_STANDARD_ERRORS = 3


def joined(real: np.ndarray, imaginary: np.ndarray | float, zero: float = 0.0) -> np.ndarray:
    """(real - zero) + j (imaginary - zero), in the narrowest complex type that holds the parts exactly."""
    values = np.empty(np.shape(real), np.result_type(real, imaginary, np.complex64))
    values.real, values.imag = real, imaginary
    if zero:
        values -= complex(zero, zero)
    return values


def part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field of a record, whatever their order; None if their names do not tell."""
    fields = {re.sub(r"[\W_]|part", "", name.lower()): name for name in dtype.names or ()}
    pairs = [
        (fields[real], fields[imaginary]) for real, imaginary in _FIELD_NAMES if fields.keys() == {real, imaginary}
    ]
    return pairs[0] if pairs else None


def zero_level(parts: np.ndarray) -> float:
    """The value that stands for no signal, judged from some of a signal's parts. It is 0 unless they are unsigned.

    An ADC of b bits has its zero at 2^(b-1) or half a step below, and b may be less than the type's width: a 12-bit
    ADC fills uint16 around 2048. The signal's mean tells these apart.
    """
    if parts.dtype.kind != "u" or not parts.any():
        return 0.0
    mean, deviation, width = float(parts.mean()), float(parts.std()), 8 * parts.dtype.itemsize
    bits = min(max(round(math.log2(mean + 0.25)) + 1, int(parts.max()).bit_length()), width)
    middle = 2.0 ** (bits - 1)
    if deviation and abs(mean - middle) > _STANDARD_ERRORS * deviation + 1:
        return mean  # the signal never comes near a power of 2
    clearly_below = middle - mean > max(0.25, _STANDARD_ERRORS * deviation / math.sqrt(parts.size))
    return middle - 0.5 * clearly_below
