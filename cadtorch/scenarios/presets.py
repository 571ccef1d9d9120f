"""The named scenarios. Each takes any field of `Scenario`, to change it."""

from typing import Any

from cadtorch._core.arrays import as_tensor
from cadtorch._core.errors import InputError, check_number
from cadtorch.scenarios.activity import is_vector
from cadtorch.scenarios.measurements import relative_gains_db
from cadtorch.scenarios.microcell import UMiScenario
from cadtorch.scenarios.random_access import PRACHScenario
from cadtorch.scenarios.scenario import Scenario


def _scenario(changes: dict[str, Any], kind: type[Scenario] = Scenario, /, **preset: Any) -> Scenario:
    """A preset with the user's changes. An `activity` among them replaces the preset's count of active devices."""
    if changes.get("activity") is not None:
        if changes.get("active") is not None:
            raise InputError("Give either scenario.active or scenario.activity, not both.")
        preset["active"] = None
        if is_vector(changes["activity"]) and "gains_db" not in preset:
            preset["devices"] = as_tensor("scenario.activity", changes["activity"]).numel()
    return kind(**preset | changes)


def urban(**changes: Any) -> Scenario:
    """Path loss and shadowing, with power control to 10 dB at the serving AP."""
    return _scenario(changes)


def paper(**changes: Any) -> Scenario:
    """The paper's sizes, with 10 dB on every link. The nearest AP serves."""
    return _scenario(changes, devices=1000, pilot_length=50, antennas=32, gain_law="equal")


def flat(**changes: Any) -> Scenario:
    """Equal gains, with too few antennas for any AP alone."""
    return _scenario(changes, devices=400, active=80, pilot_length=30, gain_law="equal")


def near_far(**changes: Any) -> Scenario:
    """No power control: 10 dB at 500 m."""
    return _scenario(changes, pilot_length=20, antennas=16, power_control=0.0)


def measured(gains_db: Any = None, *, channels: Any = None, **changes: Any) -> Scenario:
    """Your own gains, or your own channels. Cooperation needs `ap_positions` or `adjacency` too.

    Args:
        gains_db: a table of SNRs in dB, [positions, aps].
        channels: complex, [aps, devices, antennas] or [snapshots, aps, devices, antennas], of any scale. Each scene
            draws a snapshot, and a phase for each device. `snr_db` is then the mean SNR over all links.
    """
    if (gains_db is None) == (channels is None):
        raise InputError("A measured scenario takes either gains or channels. Channels hold their own gains.")
    if channels is not None:
        for key in ("fading", "rician_k_db", "angular_spread_deg"):
            if key in changes and changes[key] is not getattr(Scenario, key):
                raise InputError(f"scenario.channels takes the place of scenario.{key}. Give one of them.")
        snr_db = changes.get("snr_db", Scenario.snr_db)
        check_number("scenario.snr_db", snr_db, -100, 100)
        gains_db, changes["fading"] = snr_db + relative_gains_db(channels), channels
    elif "snr_db" in changes and not changes.get("power_control"):
        raise InputError("The gain table fixes the SNR. scenario.snr_db is the target of scenario.power_control=1.")
    return _scenario(
        changes, gains_db=gains_db, devices=None, active=None, activity=0.2, pilot_length=20, power_control=0.0
    )


def wraparound(**changes: Any) -> Scenario:
    """Random APs on a 2 km torus, after Ganesan, Björnson and Larsson."""
    sizes = {"devices": 400, "active": None, "activity": 0.1, "pilot_length": 40, "antennas": 2, "snr_db": 6.0}
    loss = {"path_loss_exponent": 3.67, "shadowing_db": 4.0, "min_distance_m": 1.0}
    return _scenario(changes, layout="random", wrap_m=2000.0, **sizes, **loss)


def umi(**changes: Any) -> Scenario:
    """Sionna's 3GPP urban microcell with times of flight, and pilots on subcarriers. It also takes `carrier_hz`."""
    layout = {"spacing_m": 200.0, "radius_m": 480.0, "reference_m": 100.0}
    signal = {"pilot_length": 24, "pilots": "unit_modulus", "subcarrier_spacing_hz": 120e3, "max_delay_s": 2.1e-6}
    return _scenario(changes, UMiScenario, **layout, **signal)


def single_cell(**changes: Any) -> Scenario:
    """One AP, with gains uniform from -15 to 0 dB, after Marata, Ollila and Alves."""
    sizes = {"devices": 1000, "active": 50, "pilot_length": 64, "antennas": 20, "snr_db": 0.0}
    return _scenario(changes, aps=1, gain_law="uniform", pilots="qpsk", **sizes)


def transformer_cell(**changes: Any) -> Scenario:
    """One AP under power control, with 10 of 100 devices active, as in the paper on the heterogeneous transformer."""
    sizes = {"devices": 100, "active": 10, "pilot_length": 8, "antennas": 32, "snr_db": 16.5}
    return _scenario(changes, aps=1, gain_law="equal", **sizes)


def prach(**changes: Any) -> Scenario:
    """A random-access occasion at one AP: 8 of 64 NR preambles, from -5 to 25 dB, and up to 14 samples late.

    It also takes `root_index` and `cyclic_shift`.
    """
    users = {"devices": 64, "active": 8, "gain_law": "uniform", "snr_db": 25.0, "spread_db": 30.0}
    signal = {"pilot_length": 139, "max_delay_s": 6.715e-6, "paths": 1}
    return _scenario(changes, PRACHScenario, aps=1, antennas=2, **users, **signal)
