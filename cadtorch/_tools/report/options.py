"""What a user may choose about figures and tables: the keys under `figure.`."""

from dataclasses import dataclass

from cadtorch._core.errors import check_number


@dataclass(frozen=True)
class FigureOptions:
    """See `Results.plot`."""

    y: str | None = None
    x: str | None = None
    panels: bool = False
    width_in: float | None = None
    x_label: str | None = None
    y_label: str | None = None
    labels: dict[str, str] | None = None

    def __post_init__(self) -> None:
        if self.width_in is not None:
            check_number("figure.width_in", self.width_in, 2, 30)

    def own_text(self, name: object) -> str | None:
        return next((str(text) for key, text in (self.labels or {}).items() if str(key) == str(name)), None)
