"""What the heading of a column says about its content."""

import re
import unicodedata
from collections.abc import Collection, Sequence

_UNITS = {"m", "km", "deg", "s", "ms", "us", "ns", "hz", "mhz", "ghz", "db", "dbm", "w", "mw", "linear"}
_NUMBERED = "(id|no|nr|num|number|index|idx|name)"
_OWNER = "(pos|position|loc|location|coord|coordinate|gps|ue|device|user|tx|rx)"

DEVICE = re.compile(f"(device|dev|ue|user|node|tag|sensor|position|point|location|rp){_NUMBERED}?")
AP = re.compile(f"(ap|wap|accesspoint|bs|basestation|station|gateway|gw|anchor|beacon|cell|site|bssid){_NUMBERED}?")
END = re.compile(f"(tx|rx|transmitter|receiver|sender|mac){_NUMBERED}?")
"""Either end of a link, since surveys measure in both directions."""
ROW = re.compile(f"{DEVICE.pattern}|(sample|scan|row|record){_NUMBERED}?|{_NUMBERED}")
PLACE = re.compile(
    f"{_OWNER}?(x|y|z|lat|latitude|lon|lng|long|longitude|alt|altitude|height|elevation|easting|northing){_OWNER}?"
    f"|(floor|storey|building|room|space|zone){_NUMBERED}?"
)
TIME = re.compile("(unix|epoch|utc|gps|local|elapsed)?(time|timestamp|date|datetime|epoch|ts|t|seconds)(utc)?")
_OTHER = re.compile(
    f"(phone|session|run|trial|seq|sequence|campaign|channel|label){_NUMBERED}?|(serving|best)(ap|bs|cell){_NUMBERED}?"
    "|relativeposition|speed|heading|orientation|direction|accuracy|distance|freq|frequency|txpower"
    "|temperature|humidity|battery|comments?|remarks?|notes?"
)
LEVELS = {
    "gains": re.compile("(mean|avg|path|channel)?(gain|snr|beta|value)s?"),
    "received": re.compile("(mean|avg|rx|received)?(rssi?|rsrp|power|level|signal|signalstrength|value)|"),
    "loss": re.compile("(mean|avg|path)?loss|pl"),
}
"""The values of a log. A heading of a unit alone, such as dBm, counts as received power."""


def key(name: str) -> str:
    """Names that differ only in letter case, spacing or Unicode form are the same."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def says(heading: str, *patterns: re.Pattern[str]) -> bool:
    """Whether the whole heading, less its unit and punctuation, fits one of the patterns."""
    words = re.findall(r"[^\W_]+", key(heading))
    return bool(words) and any(
        each.fullmatch("".join(word for word in words if word not in _UNITS)) for each in patterns
    )


def is_aside(heading: str) -> bool:
    """Whether such a column tells where, when or by whom gains were measured."""
    return says(heading, ROW, PLACE, TIME, _OTHER)


def not_aps(headings: Sequence[str], ap_names: Collection[str]) -> list[int]:
    """The columns of a gain table that their headings set aside. APs may be lettered, through to x and y."""
    known = {key(name) for name in ap_names}
    found = [i for i, each in enumerate(headings) if is_aside(each) and key(each) not in known]
    lettered = any(len(each) == 1 and each.isalpha() for i, each in enumerate(headings) if i not in found)
    found = [i for i in found if not (lettered and len(headings[i]) == 1)]
    return found if len(found) < len(headings) else []
