"""What the cooperative detectors send first when the fronthaul has a budget. Tuned on simulated gains."""

import torch
from torch import Tensor

from cadtorch._engine.likelihood.statistics import interference
from cadtorch._engine.network.inbox import Exchange, Inbox
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.updates import Coding, constant, relative_change
from cadtorch.nn.forms import Form
from cadtorch.nn.state import CADState

SURE = 40.0
"""Evidence is sent clipped to this, so that a quantiser spends its levels where decisions are made."""
_FADE = 0.6
"""What is left, after each round, of the similarity term's draw toward a value that is not sent again."""
_NEGLIGIBLE = 0.025
"""Of the power that an AP can resolve. It sends nothing smaller, and this stands for the powers that it leaves out."""
_MOST_UNNAMED = 0.01
"""Of the power that the receiver can resolve."""
_LEAST_QUANTISED = 1e-3
_POWER_WINDOW = (0.35, 0.85)
"""Earlier, silent devices still hold much of their first power, and later there is no time to use what is heard."""
_OTHER_CHANNELS = 0.05
"""The weight of a change in a rule's own channels, beside one in the estimate."""
_EVIDENCE_RANGE = (-6.0, 9.0)
"""Past these log-likelihood ratios, more evidence changes no decision. Such ratios have no units."""
_EVIDENCE_SCALE = 2.5


def _resolution(gamma: Tensor, pilot_length: int) -> Tensor:
    """The power that an AP can just tell from the interference, for one device."""
    return interference(gamma.detach(), pilot_length)[..., None] / pilot_length


def worth_sending(state: CADState, form: Form, links: Exchange) -> Tensor:
    """The estimate that an AP sends. Where it is quantised, tiny powers are raised, so that they take up no levels."""
    if not isinstance(links, Links) or links.fronthaul.bits is None:
        return state.point
    least = (state.likelihood.start().mean(-1, keepdim=True) / 100).clamp_max(_LEAST_QUANTISED)
    return state.point.maximum(form.point(least))


def believed(theirs: Tensor, state: CADState, inbox: Inbox) -> Tensor:
    """The neighbours' powers on each link, as this AP takes them.

    Under a budget a neighbour names only its strongest devices, and sends one stand-in value for the rest. That value
    is capped here at a power that this AP could hardly detect. Otherwise the stand-in of a loud AP would make every
    device look active to a quiet one.
    """
    if inbox.age is None:
        return theirs
    most = _MOST_UNNAMED * _resolution(state.snr, state.likelihood.pilot_length)
    return theirs.minimum(torch.where(inbox.spread(inbox.age).isinf(), most[..., None, :], torch.inf))


def faded(subgradients: Tensor, inbox: Inbox) -> Tensor:
    """Under a budget, the draw toward a value fades with its age. An old value would hold the estimate back."""
    return subgradients if inbox.age is None else subgradients * _FADE ** inbox.spread(inbox.age)


def power_coding(form: Form, pilot_length: int) -> Coding:
    """For the CAD step, whose first channel is its estimate. Each AP's own interference sets the scale."""

    def resolution(message: Tensor) -> Tensor:
        return _resolution(form.gamma(message[0]), pilot_length)

    def clip(message: Tensor) -> Tensor:
        return torch.cat([message[:1].maximum(form.point(_NEGLIGIBLE * resolution(message))), message[1:]])

    def rest(message: Tensor) -> Tensor:
        others = message[1:].median(-1, keepdim=True).values
        return torch.cat([form.point(_NEGLIGIBLE * resolution(message))[None], others])

    def urgency(now: Tensor, held: Tensor) -> Tensor:
        unit = resolution(now) / 2
        change = ((form.gamma(now[0]) + unit) / (form.gamma(held[0]) + unit)).log().square()
        return change if len(now) == 1 else change + _OTHER_CHANNELS * relative_change(now[1:], held[1:])

    return Coding(bits=3, share=0.04, window=_POWER_WINDOW, clip=clip, rest=rest, urgency=urgency)


def _change_of_belief(now: Tensor, held: Tensor) -> Tensor:
    return ((now / _EVIDENCE_SCALE).sigmoid() - (held / _EVIDENCE_SCALE).sigmoid()).abs()


EVIDENCE_CODING = Coding(
    bits=3,
    share=0.07,
    window=(0.05, 1.0),
    clip=lambda evidence: evidence.clamp(*_EVIDENCE_RANGE),
    rest=constant(0.0),
    urgency=_change_of_belief,
    least_bits=6,
)
"""For log-likelihood ratios, of which none heard is none at all."""
