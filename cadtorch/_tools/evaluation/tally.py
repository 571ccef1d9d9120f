"""What one detector has done so far, in a form that adds up over blocks of scenes and survives a restart."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from cadtorch._tools.evaluation.histogram import Histogram

Findings = dict[str, np.ndarray]
"""What was found in consecutive scenes. Each array has a row for each scene, or frame."""


def _add(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | second | {name: first[name] + second[name] for name in first.keys() & second.keys()}


def without_numbers(warning: str) -> str:
    return re.sub(r"[-+]?\d[\d.,e]*", "", warning)


def distinct(warnings: Iterable[str]) -> tuple[str, ...]:
    """The first of the warnings that differ only in their numbers, as those of batch after batch do."""
    kinds: dict[str, str] = {}
    for warning in warnings:
        kinds.setdefault(without_numbers(warning), warning)
    return tuple(kinds.values())


@dataclass(frozen=True)
class Tally:
    sums: dict[str, Any] = field(default_factory=dict)
    histograms: dict[str, Histogram] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    findings: tuple[Findings, ...] = ()
    """Of the last scenes, if the trial keeps them, until they are saved."""

    def __add__(self, other: Self) -> "Tally":
        warnings = distinct(self.warnings + other.warnings)
        findings = self.findings + other.findings
        return Tally(_add(self.sums, other.sums), _add(self.histograms, other.histograms), warnings, findings)

    @property
    def scenes(self) -> int:
        return int(self.sums.get("scenes", 0))

    @property
    def units(self) -> int:
        """How many independent samples the scenes are."""
        return int(self.sums.get("units", self.scenes))

    @property
    def errors(self) -> float:
        return float(self.sums.get("errors", 0))

    def per_scene(self, name: str) -> float:
        return float(self.sums[name]) / self.scenes

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        arrays = {f"{prefix}/sum/{name}": np.asarray(value) for name, value in self.sums.items()}
        for name, each in self.histograms.items():
            head = np.pad([each.dropped_bits, each.size], (0, each.counts.shape[1] - 1))
            arrays[f"{prefix}/histogram/{name}"] = np.vstack([head, np.column_stack([each.keys, each.counts])])
        return arrays | {f"{prefix}/warnings": np.array(self.warnings, str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self:
        def under(kind: str) -> dict[str, np.ndarray]:
            start = f"{prefix}/{kind}/"
            return {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}

        histograms = {
            name: Histogram(t[1:, 0], t[1:, 1:], int(t[0, 0]), int(t[0, 1])) for name, t in under("histogram").items()
        }
        return cls(under("sum"), histograms, tuple(map(str, arrays.get(f"{prefix}/warnings", ()))))


def moments(counts: np.ndarray | Tensor) -> dict[str, Any]:
    """The sums that an interval needs, from a row of counts per scene."""
    real: Any = counts.double() if isinstance(counts, Tensor) else counts.astype(float)
    return {"totals": real.sum(0), "products": real.T @ real}
