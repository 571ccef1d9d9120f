"""What the values of a gain table are, by the key that names it and the powers that come with it."""

from dataclasses import dataclass

from cadtorch.core.errors import InputError, check_number

PATH_GAIN_DB = -30
"""Path gains and received powers in dBm lie mostly below this, and a network's best SNRs above."""
_PHYSICAL_OFFSET_DB = 60
"""A transmit power less far above the noise only shifts a table of SNRs."""


@dataclass(frozen=True)
class Scale:
    """What a table holds."""

    key: str
    """`gains_db`, `gains` or `received_dbm`."""
    offset_db: float | None
    """What makes its values SNRs; None if they are SNRs."""

    @property
    def linear(self) -> bool:
        return self.key == "gains"

    @property
    def physical(self) -> bool:
        """Whether the values are path gains or received powers."""
        return (self.offset_db or 0) >= _PHYSICAL_OFFSET_DB


def scale_of(key: str, transmit_power_dbm: float | None, noise_power_dbm: float | None) -> Scale:
    """Check the powers that come with a table."""
    if key == "received_dbm":
        if transmit_power_dbm is not None or noise_power_dbm is None:
            raise InputError("scenario.received_dbm needs scenario.noise_power_dbm, and no transmit power.")
        transmit_power_dbm = 0.0
    if transmit_power_dbm is None and noise_power_dbm is None:
        return Scale(key, None)
    if transmit_power_dbm is None or noise_power_dbm is None:
        raise InputError(
            "Give scenario.transmit_power_dbm and scenario.noise_power_dbm together. "
            "For a table of received power, use scenario.received_dbm with the noise power alone."
        )
    check_number("scenario.transmit_power_dbm less noise_power_dbm", transmit_power_dbm - noise_power_dbm)
    return Scale(key, transmit_power_dbm - noise_power_dbm)
