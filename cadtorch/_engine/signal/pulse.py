"""The pulse that carries each symbol, as the receiver samples it after its matched filter."""

import torch
from torch import Tensor


def raised_cosine(times: Tensor, rolloff: float) -> Tensor:
    """p(t) = sinc(t) cos(π β t) / (1 - (2 β t)²), at `times` in symbols, with the roll-off β from 0 to 1.

    p is 1 at 0, and 0 at every other whole symbol. A pilot that is τ symbols late is received as
    y[k] = Σ_l s[l] p(k - l - τ). The form below has no pole at 2 β t = ±1.
    """
    taper = torch.sinc(rolloff * times + 0.5) + torch.sinc(rolloff * times - 0.5)
    return torch.sinc(times) * taper * (torch.pi / 4)
