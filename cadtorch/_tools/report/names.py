"""What figures and tables call things, and what a user may choose about them. Text between $ signs is maths."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cadtorch._core.errors import check_number
from cadtorch._tools.evaluation.columns import Row
from cadtorch.detectors.registry import title_of

_QUANTITIES = {
    "aer": "Activity error rate",
    "aer_best": "Activity error rate, best threshold",
    "aer_auto_blind": "Blind AER, automatic threshold",
    "aer_best_blind": "Blind AER, best threshold",
    "aer_all_aps": "Activity error rate at all APs",
    "aer_difference": "AER less the first detector's",
    "equal_error_rate": "Equal-error rate",
    "p_miss": "Miss rate",
    "p_false_alarm": "False-alarm rate",
    "p_error": "Message error rate $P_e$",
    "p_error_union": "Error rate $P_e$ of all APs' messages",
    "required_ebn0_db": "Required $E_b/N_0$ (dB)",
    "ber": "Bit error rate",
    "scenario.stay": "Probability of staying active",
    "nmse": "Channel NMSE",
    "seconds_per_scene": "Time per scene (s)",
    "fronthaul_bytes_per_scene": "Fronthaul per scene (bytes)",
    "flops": "Operations per scene",
    "parameters": "Weights",
    "scenario.snr_db": "SNR (dB)",
    "scenario.ebn0_db": "$E_b/N_0$ (dB)",
    "scenario.pilot_length": "Pilot length $L$ (symbols)",
    "scenario.antennas": "Antennas per AP $M$",
    "scenario.active": "Active devices $K$",
    "scenario.activity": "Probability of activity",
    "scenario.devices": "Devices $N$",
    "scenario.aps": "APs $B$",
    "scenario.max_delay": "Longest delay (symbols)",
    "scenario.max_doppler": "Largest Doppler shift (cycles per pilot)",
    "scenario.max_cfo": "Largest frequency offset (cycles per pilot)",
    "scenario.rician_k_db": "Rician factor (dB)",
    "scenario.adc_bits": "ADC resolution (bits)",
    "neighbors": "Cooperating APs",
    "detector.gradient_probability": r"Gradient probability $\bar{p}$",
    "fronthaul.link_loss": "Share of messages lost",
    "fronthaul.delay": "Message delay (iterations)",
    "fronthaul.dead_aps": "Dead APs",
    "fronthaul.bits": "Bits per value",
    "fronthaul.keep": "Share of values sent",
}
_UNITS = {"db": "dB", "dbm": "dBm", "m": "m", "hz": "Hz", "s": "s", "deg": "degrees", "kb": "kB", "mb": "MB"}
_CHECKPOINT = re.compile(r"checkpoint=.*?(?=, \w+=|\)$|\) \()")
"""In the labels that earlier releases stored."""
_SYMBOL = re.compile(r"\$[^$]+\$")


@dataclass(frozen=True)
class FigureOptions:
    """The keys under `figure.`, which are the arguments of `Results.plot`."""

    y: str | None = None
    x: str | None = None
    panels: bool = False
    width_in: float | None = None
    x_label: str | None = None
    y_label: str | None = None
    labels: dict[str, str] | None = None
    highlight: str | None = None

    def __post_init__(self) -> None:
        if self.width_in is not None:
            check_number("figure.width_in", self.width_in, 2, 30)

    def own_text(self, name: object) -> str | None:
        return next((str(text) for key, text in (self.labels or {}).items() if str(key) == str(name)), None)

    def with_checkpoints_numbered(self, rows: Sequence[Row]) -> "FigureOptions":
        """A swept checkpoint goes by its number, and not by its path."""
        paths = dict.fromkeys(str(row["detector.checkpoint"]) for row in rows if row.get("detector.checkpoint"))
        numbered = {path: f"Checkpoint {number}" for number, path in enumerate(paths, 1)}
        return replace(self, labels=numbered | (self.labels or {}))


def detector_name(row: Row) -> str:
    """A label that is a built-in detector's key, or starts with it, gets that detector's name."""
    label = _CHECKPOINT.sub("trained", row["label"])
    key, space, rest = label.partition(" ")
    return title_of(key) + space + rest if key == row.get("detector") else label


def quantity_name(key: str) -> str:
    """With its unit, which for a key that is not listed is read from its ending."""
    if key in _QUANTITIES:
        return _QUANTITIES[key]
    if key.startswith("p_miss_at_"):
        return f"Miss rate at false-alarm rate {key.removeprefix('p_miss_at_')}"
    *words, last = key.replace("$", "").rpartition(".")[2].split("_")
    name = " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])
    return name[:1].upper() + name[1:]


def frontier_name(row: Row) -> str:
    """Such as "Active devices $K$ at miss rate 0.01"."""
    metric = quantity_name(row["frontier_metric"])
    short = symbol[0] if (symbol := _SYMBOL.search(metric)) else "AER" if "aer" in row["frontier_metric"] else None
    short = short or ("miss rate" if "p_miss" in row["frontier_metric"] else metric[0].lower() + metric[1:])
    return f"{quantity_name(row['frontier_key'])} at {short} {row['frontier_target']:g}"


def setting_name(key: str, value: object) -> str:
    """Such as "$M$ = 8", or "SNR = 10 dB"."""
    name, _, unit = quantity_name(key).removesuffix(")").partition(" (")
    if symbol := _SYMBOL.search(name):
        name, unit = symbol[0], "" if unit == "symbols" else unit
    return f"{name} = {value} {unit}".rstrip()
