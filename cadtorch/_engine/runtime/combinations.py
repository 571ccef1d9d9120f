"""The one table of what does not combine. Every other pair of features works, and the manual prints this table."""

from collections.abc import Mapping
from typing import NamedTuple

from cadtorch._core.errors import InputError

CENTRAL, BOUND = "a central detector", "`genie`"
NEEDS_SIGNALS, NEEDS_GAINS = "a detector that needs y", "a detector that knows the gains"
NEEDS_ASSOCIATION, MESSAGE_PASSING = "a detector that knows the association", "the AMP family"
COVARIANCE, NO_GAINS, NO_ASSOCIATION = "a covariance in place of y", "data with no gains", "data with no association"
FAULTY_LINKS, TOLERANCE = "lost, late or compressed messages", "`detector.tolerance`"
TONES, ASSUMPTIONS = "`tones`", "delays, offsets and other assumptions"
SHARED, UNSOURCED, FILE = "`share_aps`", "unsourced access", "`data`"
CHANNELS, FALSE_ALARM = "`channels`", "`false_alarm`"
JOINT, NUMBERED_MESSAGES = "`joint` and `cad_joint`", "`cad_joint`"
ON_PILOTS = "`lista`, `alista`, `lamp` and `transformer`"
NO_DATA, SIGNATURES = "signals with no data symbols", "delays, offsets, Doppler and tones"
DOPPLER, ONE_COLUMN = "`max_doppler`", "the pursuits, `correlator` and `solver=coordinate`"
SPATIAL = "`cad_spatial`"
SELECTION = "`fronthaul.keep` and `budget_kb`"
SWEEP, EXPORT, BREGMAN, LEARN_GAINS = "`sweep`", "`export`", "`bregman`", "`learn_gains`"


class Clash(NamedTuple):
    first: str
    second: str
    message: str
    """`{name}` stands for the detector."""


_ONE_PROCESS = "so it cannot run with APs shared among ranks. Run it as one process."
_NOT_SHARED = "needs every AP in one process, so it cannot go with share_aps."
_SIMULATED = "applies to simulated scenes, not to data=FILE."
_IN_STEP = "{name} needs devices that are in step, with no delays, offsets, Doppler or tones. Use cad_bayes."
_NO_DOPPLER = (
    "{name} fits one channel to each pilot, so it cannot allow for max_doppler. Use a detector such as cad, or set "
    "max_doppler=0 to ignore it."
)
CLASHES = (
    Clash(NEEDS_SIGNALS, COVARIANCE, "{name} needs the raw signals y; a covariance is not enough."),
    Clash(
        NEEDS_GAINS, NO_GAINS, "{name} needs gains, and this data has none. Add them, or use a detector such as cad."
    ),
    Clash(
        NEEDS_ASSOCIATION,
        NO_ASSOCIATION,
        "{name} needs the association: give serving_ap or gains, or use a detector such as cad.",
    ),
    Clash(
        MESSAGE_PASSING,
        TONES,
        "{name} cannot allow for tones, since it needs to know the power of every column. Use a detector such as "
        "cad_bayes, or set tones=false to ignore them.",
    ),
    Clash(MESSAGE_PASSING, DOPPLER, _NO_DOPPLER),
    Clash(ONE_COLUMN, DOPPLER, _NO_DOPPLER),
    Clash(SPATIAL, SIGNATURES, _IN_STEP),
    Clash(
        CENTRAL,
        FAULTY_LINKS,
        "{name} is central, and lost, late or compressed messages are modelled only between neighbours. Of the "
        "fronthaul's faults, it takes dead_aps and budget_kb.",
    ),
    Clash(
        JOINT,
        NO_DATA,
        "{name} needs data symbols after the pilot. Set scenario.data_symbols, or data_symbols for a file.",
    ),
    Clash(JOINT, SIGNATURES, _IN_STEP),
    Clash(
        JOINT,
        SELECTION,
        "{name} chooses what it sends. For less, use cad_joint with fronthaul.bits or detector.sent.",
    ),
    Clash(SHARED, NUMBERED_MESSAGES, f"{{name}} reads each device's data at its AP, {_ONE_PROCESS}"),
    Clash(
        ON_PILOTS,
        SIGNATURES,
        "{name} learns from the pilots as they were sent, with no delays, offsets, Doppler or tones. Use gnn or "
        "unrolled_net.",
    ),
    Clash(BOUND, FALSE_ALARM, "false_alarm does not apply to {name}, which is told the truth."),
    Clash(CHANNELS, COVARIANCE, "Channel estimates need the raw signals y; a covariance is not enough."),
    Clash(UNSOURCED, CHANNELS, "channels does not apply to unsourced access, which has no devices to estimate."),
    Clash(UNSOURCED, ASSUMPTIONS, "{name} does not apply to unsourced access, whose frames are synchronous."),
    Clash(SHARED, CENTRAL, f"{{name}} is central and needs every AP in one place, {_ONE_PROCESS}"),
    Clash(SHARED, TOLERANCE, f"detector.tolerance asks the whole network after each iteration, {_ONE_PROCESS}"),
    Clash(SHARED, UNSOURCED, f"The receiver for unsourced access joins the lists of all APs, {_ONE_PROCESS}"),
    Clash(SHARED, FILE, f"data {_NOT_SHARED} In Python, each rank can pass its own signals to cadtorch.share_aps."),
    Clash(SHARED, EXPORT, f"export {_NOT_SHARED}"),
    Clash(SHARED, BREGMAN, f"bregman {_NOT_SHARED}"),
    Clash(SHARED, LEARN_GAINS, f"learn_gains {_NOT_SHARED}"),
    Clash(FILE, SWEEP, f"sweep {_SIMULATED} Use --multirun to vary a key."),
    Clash(FILE, EXPORT, f"export {_SIMULATED}"),
    Clash(FILE, BREGMAN, f"bregman {_SIMULATED}"),
)


def check_combination(features: Mapping[str, object], name: str = "") -> None:
    """Raise if two of the features whose values are true do not combine."""
    for first, second, message in CLASHES:
        if features.get(first) and features.get(second):
            raise InputError(message.format(name=name))
