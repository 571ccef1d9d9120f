"""Learning gains from a stream of unlabelled slots, in memory that does not grow with their number."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate, Result
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.graph import Graph, served
from cadtorch._engine.network.links import Links
from cadtorch._engine.signal import SignalModel
from cadtorch.detectors.cad.bayes import CADBayes
from cadtorch.detectors.gains.file import Learned, read_gains, write_gains
from cadtorch.detectors.gains.fit import Summary, fit_block
from cadtorch.detectors.gains.movement import moved_share
from cadtorch.detectors.gains.traffic import Traffic
from cadtorch.detectors.learned.unrolled_net import UnrolledNet

_BLOCK_BYTES = 2**29
LEAST_SLOTS = 5
SURE_EVIDENCE = 8.0
"""A device was active once its log-likelihood ratio has passed this. A gain fitted to noise seldom gets so far."""
_SOME_MOVED, _MOST_MOVED = 0.2, 0.6
_PRIOR_GAIN = 0.2
"""Of the noise and interference at each AP."""
_WEAK_DEVICES = 0.25
"""The share of devices that count as weak."""


def blocks_of(slots: int, most: int) -> Iterator[tuple[int, int]]:
    """The start and count of blocks of nearly equal size, so that none is a short remainder."""
    blocks = -(-slots // most)
    edges = [block * slots // max(blocks, 1) for block in range(blocks + 1)]
    return ((start, end - start) for start, end in itertools.pairwise(edges))


def _plain(observation: Observation) -> Observation:
    """The pilots alone, with nothing said of the traffic."""
    return observation.allowing(prior=False, stay=False, data_symbols=0)


def _with_one_noise(observation: Observation) -> Observation:
    """Where the noise power is estimated, or differs between the slots, each AP takes its median."""
    noise = with_noise(observation).observation.noise_power
    assert noise is not None
    return observation if noise.ndim == 1 else observation.allowing(noise_power=noise.median(0).values)


def unit_gain(observation: Observation) -> Float[Tensor, "aps devices"]:
    """The gain that gives an SNR of 1."""
    assert observation.noise_power is not None
    return observation.noise_power[:, None] / observation.pilot_power().reshape(-1, observation.devices).mean(0)


def flooded(flags: Bool[Tensor, "aps devices"], graph: Graph) -> Bool[Tensor, "aps devices"]:
    """What every AP knows once each flag has been passed on from neighbour to neighbour."""
    pairs, aps = graph.pairs(), len(flags)
    linked = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(aps, aps))
    part = torch.from_numpy(connected_components(linked, directed=False)[1]).long()
    return torch.zeros(flags.shape).index_add_(0, part, flags.float())[part] > 0


def _with_prior(summary: Summary, heard: Bool[Tensor, "aps devices"]) -> Summary:
    """A device never heard gets a gain just strong enough to be noticed, and no weight against later slots.

    The likelihood ratio for such a gain grows with any stronger signal too, whereas a large gain would miss a weak one.
    """
    prior = summary.gains.maximum(_PRIOR_GAIN * summary.noise)
    return Summary(torch.where(heard, summary.gains, prior), summary.noise, summary.sightings * heard)


class _OwnOdds(UnrolledNet):
    """Leaves every AP its own scores. The blind read-out's would tell it whether a far AP found more power."""

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        return (estimate._replace(blind_logits=None) for estimate in super().detect(observation, links))


class GainLearner:
    """Learns the gains of devices that stand still, from slots with no labels. Call `add` as the slots arrive.

    Args:
        saved: a file that `save` wrote, to go on from.
        neighbors: as for a detector.
        neighbor_radius_m: as for a detector.
        fronthaul: its faults apply. Its budget does not, being for the detection of one slot.
    """

    block_slots = 32
    """The most that are fitted together. For the gains, larger blocks learn no better."""
    _few_sightings = 4
    """Per device. With fewer, what is learned is little better than nothing."""

    def __init__(
        self,
        saved: str | Path | None = None,
        *,
        neighbors: int = 5,
        neighbor_radius_m: float | None = None,
        fronthaul: Fronthaul | None = None,
    ) -> None:
        fronthaul = replace(fronthaul or Fronthaul(), budget_kb=None)
        self._blind = _OwnOdds(neighbors=neighbors, neighbor_radius_m=neighbor_radius_m, fronthaul=fronthaul)
        self._learned = None if saved is None else read_gains(Path(saved).expanduser())
        self._moved = 0.0
        self.fronthaul_bytes = 0
        """What the calls of `add` have sent between the APs."""

    @property
    def slots(self) -> int:
        """How many have been learned from, those behind `saved` included."""
        return self._learned.slots if self._learned else 0

    @property
    def gains(self) -> Float[Tensor, "aps devices"]:
        """Received power per unit pilot power, in the units of `noise_power`."""
        return self._enough().summary.gains.clone()

    @property
    def rates(self) -> Float[Tensor, " devices"]:
        """Each device's probability of being active. They are all equal unless they clearly differ."""
        return self._enough().traffic.rates

    @property
    def stay(self) -> float | None:
        """The probability that an active device stays so in the next slot; None if the slots look independent."""
        return self._enough().traffic.stay

    @property
    def never_active(self) -> Bool[Tensor, " devices"]:
        """The devices that were not found in any slot. They keep a prior: a weak gain at every AP."""
        return ~self._enough().heard.any(0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should know before trusting the gains."""
        summary, said = self._enough().summary, []
        sightings = float(summary.sightings.gather(0, summary.gains.argmax(0, keepdim=True)).mean())
        if sightings < self._few_sightings:
            said.append(
                f"Too few slots for good gains: in {self.slots:,}, a device was found about {sightings:.1f} times. "
                f"With fewer than {self._few_sightings}, a detector that needs no gains may do better."
            )
        if never := int(self.never_active.sum()):
            said.append(
                f"{never:,} of {len(self.never_active):,} devices were never found active in {self.slots:,} slots. "
                "Their gains are a guess, and never_active marks them."
            )
        if self._moved > _SOME_MOVED:
            said.append(
                f"About {self._moved:.0%} of the devices seem to have moved. Their gains are not to be trusted."
            )
        return tuple(said)

    def add(self, observation: Observation) -> None:
        """Learn from these slots, however few. Their own gains and association are not used."""
        self._check(observation)
        observation = _plain(observation)
        for start, count in blocks_of(observation.scenes, self._block_size(observation)):
            self._add_block(_with_one_noise(observation[start : start + count]))

    def apply(self, observation: Observation) -> Observation:
        """The same scenes with the learned gains, rates and `stay`, and the association that follows from the gains.

        A device that was never active has no AP yet. In each scene it gets the one that finds the most power for it,
        and there the SNR that a weak device has at its own AP.
        """
        self._check(observation)
        gains, never = self.gains.to(observation.device), self.never_active.to(observation.device)
        serving = gains.argmax(0).expand(observation.scenes, -1)
        if never.any() and not never.all():
            unit = unit_gain(_with_one_noise(observation))
            weak = (gains / unit).amax(0)[~never].quantile(_WEAK_DEVICES) * unit
            serving = torch.where(never, self._find(_plain(observation)).ap, serving)
            gains = torch.where(never & served(serving, observation.aps), weak, gains)
        gains = gains.expand(observation.scenes, -1, -1)
        rates = self.rates if self._enough().traffic.rates_differ else False
        traffic = observation.allowing(prior=rates, stay=self.stay or False)
        return traffic.replace(gains=gains, correlation=None, serving_ap=serving, is_normalized=False)

    def save(self, path: str | Path) -> None:
        """Write an .npz file with `gains` [aps, devices], `never_active`, and what it takes to go on."""
        write_gains(Path(path).expanduser(), self._enough())

    def _enough(self) -> Learned:
        if self._learned is None or self.slots < LEAST_SLOTS:
            raise InputError(
                f"Too few slots to learn gains from: there are {self.slots}, and it takes at least {LEAST_SLOTS}. "
                "Give enough for every device to be active about 5 times, or use a detector such as unrolled_net."
            )
        return self._learned

    def _check(self, observation: Observation) -> None:
        if not isinstance(observation, Observation):
            raise InputError(
                f"Gains are learned from an Observation, such as scene.observation, not a {type(observation).__name__}."
            )
        observation.shard.refuse("Learning gains", "needs every AP")
        shape = [observation.aps, observation.devices]
        if self._learned and list(self._learned.heard.shape) != shape:
            raise InputError(
                f"The gains so far are for [aps, devices] = {list(self._learned.heard.shape)}, "
                f"but these slots have {shape}."
            )

    def _block_size(self, observation: Observation) -> int:
        floats = CADBayes().floats_per_ap(observation, self._blind.graph(observation).senders.shape[1])
        floats += SignalModel.of(observation).extra_floats(observation.compact_pilots.ndim == 3)
        slot_bytes = observation.aps * floats * observation.precision.itemsize
        return max(1, min(self.block_slots, _BLOCK_BYTES // slot_bytes))

    @torch.no_grad()
    def _find(self, observation: Observation) -> Result:
        return self._blind.to(observation.device)(observation.replace(gains=None, serving_ap=None))

    @torch.no_grad()
    @full_precision
    def _add_block(self, observation: Observation) -> None:
        start, graph = self._find(observation), self._blind.graph(observation)
        power = observation.pilot_power().reshape(-1, 1, observation.devices)
        unit = unit_gain(observation).cpu()
        nothing = torch.zeros_like(unit)
        learned = self._learned or Learned(
            Summary(nothing, unit, nothing), nothing.bool(), 0, Traffic.none(observation.devices)
        )
        past = Summary(*(each.to(start.scores) for each in learned.summary.scaled(1 / unit)))

        slots = self.slots + observation.scenes
        moved = moved_share(start, past.gains, learned.heard.any(0).to(observation.device))
        if moved > _MOST_MOVED:
            raise InputError(
                f"The devices evidently move: by slot {slots:,}, {moved:.0%} of them turn up at other APs than "
                "before. Gains can be learned only where they stand still; use a detector such as unrolled_net."
            )
        visible, _, links = self._blind.prepare(observation, graph)
        fit = fit_block(visible, links, start, past, learned.traffic, (power / power.mean(0)).to(start.scores))
        summary = Summary(*(each.cpu().double() for each in fit.summary)).scaled(unit)
        if not all(each.isfinite().all() for each in summary):
            raise InputError(f"The gains diverged by slot {slots:,}. Are the pilots and noise_power right?")
        heard = learned.heard | flooded(fit.surest.cpu() > SURE_EVIDENCE, graph)
        self._learned = Learned(_with_prior(summary, heard), heard, slots, fit.traffic)
        self._moved = max(self._moved, moved)
        self.fronthaul_bytes += int((start.fronthaul_bytes + links.counted()).sum())


def learn_gains(observation: Observation | Iterable[Observation], **settings: Any) -> Float[Tensor, "aps devices"]:
    """The gains of devices that stand still, from slots with no labels, in the units that `Observation` takes.

    `observation` may be a stream of them, of which one is held at a time. `settings` are those of `GainLearner`, whose
    warnings are issued.
    """
    learner = GainLearner(**settings)
    for each in observation if isinstance(observation, Iterable) else [observation]:
        learner.add(each)
    for warning in learner.warnings:
        warnings.warn(warning, stacklevel=2)
    return learner.gains
