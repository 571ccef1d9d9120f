"""Activity, channels and data together. Data symbols that are partly known serve as more pilot."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from cadtorch._core.errors import check_choice, check_count, check_number
from cadtorch._core.linalg import power
from cadtorch._core.pytree import pytree
from cadtorch._engine.likelihood import Statistics
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.lists import Inboxes, take, trade_lists
from cadtorch._engine.signal.modulation import MODULATIONS
from cadtorch.functional import soft_mmse
from cadtorch.functional.gaussian import positive_inverse
from cadtorch.nn.graph import exchange_on
from cadtorch.operators import Operator, Pilots, as_operator

_SECOND_CHANCE = 0.02
"""Added to each probability when the devices are chosen, so that a strong one that looks silent is looked at again."""
_FIT_COST = 1.0
"""Symbols that were fitted to the signal explain some of it even for a silent device: about |x|² nats each."""
_RELAYED = 0.2
"""The share of its last beliefs that an AP adds to its message, so that findings travel further than one hop."""
_LEAST_SLACK = 1e-6
_SURE = 60.0
"""The most evidence that one AP sends."""


@pytree("round")
@dataclass(frozen=True, eq=False)
class JointState:
    """A site is whoever holds beliefs: each AP, or one central unit. The noise and the pilots have a power of 1."""

    y: Complex[Tensor, "scenes aps rows antennas"]
    pilots: Operator
    gains: Float[Tensor, "scenes aps devices"]
    prior_logit: Float[Tensor, "scenes #sites #devices"]
    evidence: Float[Tensor, "scenes sites devices"]
    """The log-likelihood ratio of activity."""
    probability: Float[Tensor, "scenes sites devices"]
    symbols: Complex[Tensor, "scenes sites devices data_symbols"]
    """Their means, if the device is active."""
    variances: Float[Tensor, "scenes sites devices data_symbols"]
    matched: Complex[Tensor, "scenes sites devices data_symbols"]
    """What the signals say of each symbol: its estimate, times the precision of that estimate."""
    precisions: Float[Tensor, "scenes sites devices #data_symbols"]
    inboxes: Inboxes = (None, None)
    round: int = 0


def _placed(values: Tensor, chosen: Tensor, like: Tensor) -> Tensor:
    """Back among all devices, with 0 for the others."""
    index = chosen.view(*chosen.shape, *[1] * (values.ndim - 3)).expand_as(values)
    return values.new_zeros(*like.shape[:3], *values.shape[3:]).scatter_add(2, index, values)


class JointLayer(nn.Module):
    """One round of the joint receiver, with known gains.

    Each AP stacks the pilots and the symbols' means into one long signature for each device, and finds from it the
    evidence of activity and the channels. Each row of data is then detected by soft cancellation and MMSE, with
    channels that were estimated without that row.

    Args:
        modulation: `qpsk`, `bpsk` or `16qam`.
        devices: how many each site models in a round, the likeliest first. The others count as noise.
        sent: of those, how many an AP tells its neighbours about.
        activity_step: the share of the way that the probabilities move.
        symbol_step: the same for the symbols.
        learnable: whether the two steps and a factor on the evidence are parameters.
    """

    def __init__(
        self,
        modulation: str = "qpsk",
        devices: int = 256,
        sent: int = 48,
        activity_step: float = 0.5,
        symbol_step: float = 0.7,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        check_choice("modulation", modulation, MODULATIONS)
        for name, count in (("devices", devices), ("sent", sent)):
            check_count(name, count)
        for name, step in (("activity_step", activity_step), ("symbol_step", symbol_step)):
            check_number(name, step, 0, 1, above=True)
        self.modulation, self.devices, self.sent, self.steps = modulation, devices, sent, (activity_step, symbol_step)
        self.log_factors = nn.Parameter(torch.zeros(3)) if learnable else None

    def init(self, y: Tensor, pilots: Pilots, gains: Tensor, evidence: Tensor, prior: Tensor | float) -> JointState:
        """
        Args:
            y: [scenes, aps, L + data_symbols, M], with noise of power 1.
            pilots: [L, N] or an operator, with a power of 1 per symbol.
            gains: [scenes, aps, N], each device's SNR if it is active.
            evidence: log-likelihood ratios from the pilots: [scenes, aps, N], or [scenes, 1, N] for a central unit.
            prior: the probability of activity, which broadcasts against `evidence`.
        """
        operator, prior_logit = as_operator(pilots), torch.as_tensor(prior).to(evidence).logit()
        symbols = y.new_zeros(*evidence.shape, y.shape[-2] - operator.shape[-2])
        beliefs = (evidence, (evidence + prior_logit).sigmoid(), symbols, torch.ones_like(symbols.real))
        return JointState(y, operator, gains, prior_logit, *beliefs, symbols, symbols.real)

    def _at_aps(self, state: JointState, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The evidence; and for each row of data the channels, [..., rows, antennas, chosen], and the noise."""
        y, length = state.y.to(torch.complex128), state.pilots.shape[-2]
        gains, chance, symbols, variances = (
            take(x, chosen) for x in (state.gains, state.probability, state.symbols, state.variances)
        )
        gains, gamma = gains.double(), (chance * gains).double()
        floor = (
            1 + ((state.probability * state.gains).double().sum(-1, keepdim=True) - gamma.sum(-1, keepdim=True)).relu()
        )
        unknown = (gamma[..., None, :] @ variances.double())[..., 0, :]
        signatures = torch.cat([state.pilots.columns(chosen, y.dtype), symbols.mT.to(y.dtype)], -2)
        noise = torch.diag_embed(floor + nn.functional.pad(unknown, (length, 0)))
        inverse = positive_inverse((signatures * gamma[..., None, :]) @ signatures.mH + noise)
        solved, filtered = inverse @ signatures, inverse @ y
        a, matched = (signatures.conj() * solved).real.sum(-2), filtered.mT @ signatures.conj()
        antennas = (state.y != 0).any(-2).sum(-1).clamp_min(1)
        alone = Statistics(a, power(matched).sum(-2) / antennas[..., None]).without_self(gamma)

        surprise = inverse.diagonal(0, -2, -1).real[..., length:, None].reciprocal()  # of each row, given the others
        a = a[..., None, :] - power(solved[..., length:, :]) * surprise
        slack = (1 - gamma[..., None, :] * a).clamp_min(_LEAST_SLACK)
        shrink = gains[..., None, :] / (slack + gains[..., None, :] * a)
        matched, own, innovation = (
            x.to(state.y.dtype) for x in (matched, solved[..., length:, :].conj(), filtered[..., length:, :] * surprise)
        )
        channels = (matched[:, :, None] - innovation[..., None] * own[..., None, :]) * shrink[..., None, :].to(chance)
        noise = surprise[..., 0] - unknown + (chance[..., None, :] * variances.mT * shrink * slack).sum(-1)
        return alone.evidence(gains, antennas).to(chance), channels, noise.maximum(floor).to(chance)

    def _detected(self, state: JointState, chosen: Tensor, channels: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """What each site's antennas say of the chosen devices' symbols."""
        received, noise = state.y[..., state.pilots.shape[-2] :, :], noise[..., None].expand(channels.shape[:-1])
        if chosen.shape[1] < received.shape[1]:  # a central unit stacks the antennas of all APs
            received, channels, noise = (x.transpose(1, 2).flatten(2, 3)[:, None] for x in (received, channels, noise))
        chance, symbols = take(state.probability, chosen)[..., None, :], take(state.symbols, chosen).mT
        mean = chance * symbols
        variance = chance * (take(state.variances, chosen).mT + (1 - chance) * power(symbols))
        matched, precision = soft_mmse(received[..., None] - channels @ mean[..., None], channels, variance, noise)
        return (matched[..., 0] + precision * mean).mT, precision.mT

    def _pooled(
        self, state: JointState, chosen: Tensor, found: list[Tensor], links: Tensor | Links | None
    ) -> tuple[list[Tensor], Inboxes]:
        """With what the neighbours say of their likeliest devices: the number, evidence, precision and estimates."""
        beliefs = (state.evidence.clamp(-_SURE, _SURE), state.matched, state.precisions)
        relayed = [own + _RELAYED * take(held, chosen) for own, held in zip(found, beliefs, strict=True)]
        evidence, matched, precision = (each[:, :, : self.sent] for each in relayed)
        exact = torch.stack([evidence.clamp(-_SURE, _SURE), precision.mean(-1)], -1)
        heard, inboxes = trade_lists(
            exchange_on(links, state.evidence),
            state.round,
            chosen[..., : self.sent],
            torch.cat([exact, matched.real, matched.imag], -1),
            state.inboxes,
            exact=exact.shape[-1],
        )
        values = heard.about_all(state.evidence.shape[-1])
        theirs = [values[..., 0], torch.complex(*values[..., 2:].chunk(2, -1)), values[..., 1:2]]
        return [_placed(own, chosen, state.evidence) + other for own, other in zip(found, theirs, strict=True)], inboxes

    def forward(self, state: JointState, adjacency: Tensor | Links | None = None) -> JointState:
        """`adjacency` is as for `CADLayer`. A central unit needs none."""
        is_central, inboxes = state.evidence.shape[1] < state.y.shape[1], state.inboxes
        merit = state.evidence + state.prior_logit if is_central else (state.probability + _SECOND_CHANCE) * state.gains
        chosen = merit.topk(min(self.devices, merit.shape[-1])).indices
        evidence, channels, noise = self._at_aps(state, chosen)
        found = [evidence, *self._detected(state, chosen, channels, noise)]
        if is_central:
            matched, precision = (_placed(each, chosen, state.evidence) for each in found[1:])
            evidence = state.evidence.scatter(2, chosen, evidence.sum(1, keepdim=True))
        else:
            (evidence, matched, precision), inboxes = self._pooled(state, chosen, found, adjacency)
        evidence = evidence - _FIT_COST * power(state.symbols).sum(-1)
        factors = evidence.new_ones(3) if self.log_factors is None else self.log_factors.exp().to(evidence)
        activity_step, symbol_step = (
            (step * factor).clamp_max(1) for step, factor in zip(self.steps, factors[:2], strict=True)
        )
        symbols, variances = MODULATIONS[self.modulation].moments(matched, precision)
        return replace(
            state,
            evidence=evidence,
            probability=state.probability.lerp((factors[2] * evidence + state.prior_logit).sigmoid(), activity_step),
            symbols=state.symbols + symbol_step * (symbols - state.symbols),
            variances=state.variances.lerp(variances, symbol_step),
            matched=matched,
            precisions=precision,
            inboxes=inboxes,
            round=state.round + 1,
        )

    def extra_repr(self) -> str:
        return f"modulation={self.modulation}, devices={self.devices}, sent={self.sent}, steps={self.steps}"
