"""When a link speaks, and how much, so that a scene never sends more than its budget.

Every link gets an equal share. Sizes follow from that share and the round alone, so no AP needs to know what
another has spent, and nothing is read from the device.
"""

import math
import sys
from typing import NoReturn

from torch.utils.module_tracker import ModuleTracker

from cadtorch._core.errors import InputError
from cadtorch._engine.network.updates import Coding, Layout

_MOST_BITS = 16


def refuse_budget(budget_kb: float, least_kb: float, purpose: str) -> NoReturn:
    """Say that the budget is too small, and name one that is enough."""
    raise InputError(
        f"fronthaul.budget_kb is {budget_kb:g}, too small for {purpose}. "
        f"That takes at least {math.ceil(round(least_kb * 100, 6)) / 100:g} kB."
    )


def equal_share(budget_kb: float, senders: int) -> int:
    """Whole bytes for each."""
    return math.floor(round(1000 * budget_kb / senders, 6))


def speaking_rounds(updates: int, rounds: int, window: tuple[float, float]) -> set[int]:
    """`updates` different rounds, evenly spaced in the window. If too narrow, it widens, first toward the start."""
    end = max(window[1] * rounds, updates)
    start = min(window[0] * rounds, end - updates)
    return {int(start + (index + 0.5) * (end - start) / updates + 1e-9) for index in range(updates)}


class Account:
    """The bytes that each link may send in one scene, and their account.

    Args:
        budget_kb: the scene's budget.
        share: of the budget, for these links together.
        links: how many there are.
    """

    def __init__(self, budget_kb: float, share: float, links: int) -> None:
        self._budget_kb, self._share, self._links = budget_kb, share, links
        self.total = equal_share(budget_kb * share, links) if links else sys.maxsize
        self.spent = 0
        self.rounds: int | None = None
        """How many exchanges can arrive in time, if the detector has said so."""
        self.coding = Coding()
        self._granted: dict[int, Layout | int] = {}

    def grant(self, round_: int, channels: int, devices: int, whole: int) -> Layout | int:
        """Charge this round's message: the layout of an update; or its size, which is `whole`, or 0 for silence."""
        if ModuleTracker().is_bw:  # activation checkpointing repeats a round that has been paid for
            return self._granted[round_]
        smallest = Layout(channels, devices, 1, self.coding.bits)
        least = min(smallest.size, whole)
        if self.total < least and not self.spent:
            self._refuse(least)
        left = self.total - self.spent
        size = max(left / 2, least) if self.rounds is None else self._planned(round_, self.rounds, smallest, whole)
        granted: Layout | int = whole if size >= whole else self._layout(int(size), smallest) if size >= least else 0
        cost = granted.size if isinstance(granted, Layout) else granted
        if cost > left:
            granted = cost = 0
        self.spent += cost
        self._granted[round_] = granted
        return granted

    def _refuse(self, least: int) -> NoReturn:
        if not self._share:
            raise InputError("A detector that sends under fronthaul.budget_kb must declare topology = 'decentralised'.")
        purpose = f"one message of one value on each of {self._links} links"
        refuse_budget(self._budget_kb, least * self._links / (1000 * self._share), purpose)

    def _usual_size(self, smallest: Layout) -> int:
        return smallest._replace(named=math.ceil(self.coding.share * smallest.devices)).size

    def _planned(self, round_: int, rounds: int, smallest: Layout, whole: int) -> float:
        """The bytes for this round. A budget first buys more updates, and then larger ones."""
        updates = int(min(rounds, max(1, self.total / min(whole, self._usual_size(smallest)))))
        return self.total / updates if round_ in speaking_rounds(updates, rounds, self.coding.window) else 0

    def _layout(self, size: int, smallest: Layout) -> Layout:
        """A value gains a bit each time that the size doubles, and all that are left once every device is named."""
        if smallest.bits is None:
            return smallest.filling(size)
        extra = int(math.log2(max(1, size / self._usual_size(smallest))))
        layout = smallest._replace(bits=min(smallest.bits + extra, _MOST_BITS)).filling(size)
        finer = [layout._replace(bits=bits) for bits in range(smallest.bits, _MOST_BITS + 1)]
        return [each for each in finer if each.size <= size][-1] if layout.named == layout.devices else layout
