"""The coded scheme in a file of frames. Its sizes and its seed are all that is stored, and fix every waveform."""

from cadtorch.core.errors import InputError
from cadtorch.core.formats import check_format
from cadtorch.io.containers.variables import Finder
from cadtorch.unsourced import CodedScheme
from cadtorch.unsourced.coded.scheme import SIZE_NAMES

FORMAT = 1
"""Of the waveforms."""
_EXACT_IN_A_DOUBLE = 2**53


def scheme_arrays(scheme: CodedScheme) -> dict[str, float]:
    """As doubles, which MATLAB expects."""
    numbers = {name: getattr(scheme, name) for name in SIZE_NAMES} | {"code_seed": scheme.seed, "coded_format": FORMAT}
    return {name: float(value) if value < _EXACT_IN_A_DOUBLE else value for name, value in numbers.items()}


def _whole_number(finder: Finder, name: str) -> int:
    value = finder.vector(name)
    if value is None:
        raise InputError(f"The file has coded_format, but no {name}. It needs {', '.join(SIZE_NAMES)} and code_seed.")
    if len(value) != 1 or value.dtype.kind == "c" or not float(value[0]).is_integer():
        raise InputError(f"{name} must be one whole number, not {value.tolist()}.")
    return int(value[0])


def scheme_in(finder: Finder) -> CodedScheme | None:
    """None for a file without `coded_format`."""
    if not finder.sources("coded_format"):
        return None
    check_format(finder.path, _whole_number(finder, "coded_format"), FORMAT)
    sizes = {name: _whole_number(finder, name) for name in SIZE_NAMES}
    return CodedScheme(**sizes, seed=_whole_number(finder, "code_seed"))
