"""Waveform families from their specifications, by name and at any sample rate."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from cadtorch._core.errors import check_choice, check_number
from cadtorch._engine.signal.sequences.gps import gps_ca
from cadtorch._engine.signal.sequences.prach import prach
from cadtorch._engine.signal.sequences.sampling import Waveforms
from cadtorch._engine.signal.sequences.synchronisation import lte_pss, nr_pss

__all__ = ["FAMILIES", "Waveforms", "waveforms"]

FAMILIES: dict[str, Callable[..., Waveforms]] = {
    "gps_ca": gps_ca,
    "lte_pss": lte_pss,
    "nr_pss": nr_pss,
    "lte_prach": partial(prach, length=839),
    "nr_prach": partial(prach, length=139),
}
_LTE_FORMAT_4_HZ = 7.5e3
"""The spacing of LTE's only short preamble. NR's start at 15 kHz."""


def waveforms(family: str, sample_rate_hz: float, **options: Any) -> Waveforms:
    """A family's waveforms at baseband, centred on 0 Hz.

    Args:
        family: `gps_ca`, `lte_pss`, `nr_pss`, `lte_prach` or `nr_prach`.
        sample_rate_hz: any rate that holds the family's band.
        options: `nr_pss` takes `subcarrier_spacing_hz`. The PRACH families take that too, and `length`, `root_index`,
            `cyclic_shift`, `preambles` and `repeats`.
    """
    check_choice("waveforms", family, FAMILIES)
    check_number("sample_rate_hz", sample_rate_hz, 0, above=True)
    for option in options:
        check_choice(f"An option of {family}", option, list(inspect.signature(FAMILIES[family]).parameters)[1:])
    if family == "lte_prach" and options.get("length") == 139 and options.get("subcarrier_spacing_hz") is None:
        options["subcarrier_spacing_hz"] = _LTE_FORMAT_4_HZ
    return FAMILIES[family](sample_rate_hz, **options)
