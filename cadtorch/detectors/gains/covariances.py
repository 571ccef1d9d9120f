"""Learning each link's spatial covariance from unlabelled slots, by expectation-maximisation around `CADSpatial`."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.correlation import Correlation, Matrices, is_present, mean_diagonal
from cadtorch._core.errors import InputError
from cadtorch._core.guards import plain
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.links import Links
from cadtorch.detectors.cad.spatial import CADSpatial
from cadtorch.detectors.gains.file import Learned, Spatial
from cadtorch.detectors.gains.fit import PerLink, Summary, activity
from cadtorch.detectors.gains.learner import SURE_EVIDENCE, GainLearner, flooded, unit_gain
from cadtorch.detectors.gains.moments import Moments
from cadtorch.detectors.gains.traffic import Traffic
from cadtorch.nn import SpatialState
from cadtorch.nn.sighting import Sighting

_ITERATIONS = 15
_CURIOSITY = (0.2,) * 6 + (0.0,) * 2
"""In each pass over a block. It finds the devices that were missed, and ends so that rare ones keep their true gain."""
_FIRST_RATE = 0.15
"""Learning starts from equal gains that explain the received power if this share of the devices is active."""
_LEAST_FIRST_POWER = 0.1
_MEMORY = 50.0
"""Earlier blocks count as at most this many sightings, so that a slow drift is followed."""
_MOVED_DEVIATIONS = 6.0
"""A device whose sightings at some AP are this surprising has moved, and all APs forget where it was."""


class _Pass(NamedTuple):
    """What one pass over a block finds, in normalised units."""

    moments: Moments
    noise: PerLink
    """The median of τ."""
    probability: Float[Tensor, "slots aps devices"]
    surest: PerLink


class CovarianceLearner(GainLearner):
    """Learns `channel_covariance` and the gains from slots with no labels. Call `add` as the slots arrive.

    It learns best from 100 slots or more at a time. A device that has moved since an earlier call is learned again. It
    takes the arguments of `GainLearner`, and has its members too.
    """

    block_slots = 256
    _few_sightings = 8

    def __init__(
        self,
        saved: str | Path | None = None,
        *,
        neighbors: int = 5,
        neighbor_radius_m: float | None = None,
        fronthaul: Fronthaul | None = None,
    ) -> None:
        super().__init__(saved, neighbors=neighbors, neighbor_radius_m=neighbor_radius_m, fronthaul=fronthaul)
        self._detector = CADSpatial(
            iterations=_ITERATIONS,
            neighbors=neighbors,
            neighbor_radius_m=neighbor_radius_m,
            fronthaul=self._blind.fronthaul,
        )
        self._relearned = 0

    @property
    def channel_covariance(self) -> Complex[Tensor, "aps devices antennas antennas"]:
        """E[h hᴴ] of each link, in the units of `gains`."""
        if (spatial := self._enough().spatial) is None:
            raise InputError("The saved file holds gains but no covariances. Add some slots to learn those from.")
        return spatial.channel_covariance.clone()

    @property
    def warnings(self) -> tuple[str, ...]:
        moved = f"{self._relearned:,} time(s), a device no longer fitted its covariances, and was learned again."
        return super().warnings + ((moved,) if self._relearned else ())

    def apply(self, observation: Observation) -> Observation:
        """The same scenes with the learned covariances, beside all that `GainLearner.apply` gives them."""
        matrices = self.channel_covariance.to(observation.device, observation.precision.to_complex())
        return super().apply(observation).replace(correlation=Correlation((matrices[None],)))

    def _check(self, observation: Observation) -> None:
        super()._check(observation)
        self._detector.check(observation.replace(gains=torch.ones(())))  # all that it needs but the gains
        assert observation.y is not None
        spatial, antennas = self._learned and self._learned.spatial, observation.y.shape[-1]
        if spatial and spatial.mean.shape[-1] != antennas:
            raise InputError(
                f"The covariances so far are for {spatial.mean.shape[-1]} antennas, but these slots have {antennas}."
            )

    def _block_size(self, observation: Observation) -> int:
        return self.block_slots

    @torch.no_grad()
    @full_precision
    def _add_block(self, observation: Observation) -> None:
        observation, learned = observation.replace(gains=None, serving_ap=None, correlation=None), self._learned
        unit, graph = unit_gain(observation).to(observation.precision), self._detector.graph(observation)
        covariances, past_mean, past = self._start(observation, unit)
        moved = torch.zeros_like(unit, dtype=torch.bool)
        earlier = covariances
        for curiosity in _CURIOSITY:
            found = self._pass(observation, covariances, curiosity)
            if past.sightings.any():
                surprise = found.moments.surprise(earlier, found.noise, observation.antennas)
                moved |= flooded((surprise > _MOVED_DEVIATIONS).cpu(), graph).to(unit.device)
            remembered = past._replace(sightings=past.sightings.clamp_max(_MEMORY) * ~moved)
            total = found.moments.plus(Moments.summarised(past_mean, remembered))
            covariances, mean = total.estimates(found.noise, observation.antennas)
        if not covariances.isfinite().all():
            raise InputError("The covariances diverged. Are the pilots and noise_power right?")

        gains = mean_diagonal(covariances, observation.antennas)
        fitted = 1 + graph.senders.shape[1]  # each gain that was fitted to a slot lends it about one nat
        heard = flooded(found.surest.cpu() > SURE_EVIDENCE + fitted, graph)
        traffic = learned.traffic if learned else Traffic.none(observation.devices)
        self._relearned += int((moved.cpu() & learned.heard).any(0).sum()) if learned else 0
        self._learned = Learned(
            Summary(*(each.cpu().double() for each in (gains * unit, found.noise * unit, total.sightings))),
            heard | learned.heard if learned else heard,
            self.slots + observation.scenes,
            traffic.plus(activity(found.probability, gains)),
            Spatial(*((each * unit[..., None, None]).cpu() for each in (covariances, mean))),
        )

    def _start(self, observation: Observation, unit: PerLink) -> tuple[Matrices, Matrices, Summary]:
        """The first covariances; and the plain estimate from earlier blocks, with what it counts for."""
        assert observation.y is not None
        identity = torch.diag_embed(is_present(observation.y, observation.antennas)).to(unit.dtype.to_complex())
        if self._learned is None:
            excess = (observation.received_snr().mean(0) - 1).clamp_min(_LEAST_FIRST_POWER).to(unit)
            gains = (excess / (_FIRST_RATE * observation.devices))[:, None].expand_as(unit)
        else:
            past = Summary(*(each.to(unit) for each in self._learned.summary.scaled(1 / unit.cpu())))
            if self._learned.spatial is not None:
                covariances, mean = (each.to(identity) / unit[..., None, None] for each in self._learned.spatial)
                return covariances, mean, past
            gains = past.gains
        white = gains[..., None, None] * identity
        return white, white, Summary(gains, gains, torch.zeros_like(unit))

    def _last_states(self, observation: Observation, covariances: Matrices) -> Iterator[tuple[SpatialState, Links]]:
        """Of the detector, on a few slots after another."""
        detector, correlation = self._detector.to(observation.device), Correlation((covariances[None],))
        graph, gains = detector.graph(observation), mean_diagonal(covariances, observation.antennas)
        size = detector.chunk_size(observation.replace(correlation=correlation), graph)
        power = observation.pilot_power().reshape(-1, 1, observation.devices)
        for start in range(0, observation.scenes, size):
            slots = slice(start, start + size)
            visible, _, links = detector.prepare(observation[slots], graph)
            if len(power) > 1:  # a pilot that is louder than usual in a slot stays so
                loudness = (power[slots] / power.mean(0)).to(gains)
                visible = visible.replace(pilots=plain(visible.pilots) * loudness.sqrt())
            modes = detector.modes(visible.replace(gains=gains, correlation=correlation))
            yield deque(detector.states(visible, links, modes, None), 1)[0], links
            self.fronthaul_bytes += int(links.counted().sum())

    def _pass(self, observation: Observation, covariances: Matrices, curiosity: float) -> _Pass:
        gains, moments, parts = mean_diagonal(covariances, observation.antennas), None, []
        for state, links in self._last_states(observation, covariances):
            seen = _calibrated(state)
            noise, alive = seen.noise[..., 0, :], links.alive[..., None]
            own = Moments.of(seen, state.probability, gains, curiosity, alive)
            moments = own if moments is None else moments.plus(own)
            parts.append((noise, state.probability, state.evidence * alive))
        assert moments is not None
        noise, probability, evidence = map(torch.cat, zip(*parts, strict=True))
        return _Pass(moments, noise.median(0).values, probability, evidence.amax(0))


def _calibrated(state: SpatialState) -> Sighting:
    """The last sighting, with τ scaled to what the silent devices show. Half-learned covariances overstate it."""
    seen, silent = state.sighting, 1 - state.probability[..., None, :]
    assert seen is not None
    shown = (silent * seen.energy / seen.noises).sum((-1, -2), keepdim=True)
    expected = (silent * state.modes.counts).sum((-1, -2), keepdim=True)
    return seen._replace(noises=seen.noises * (shown + 1) / (expected + 1))
