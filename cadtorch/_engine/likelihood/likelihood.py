"""The likelihood of a batch of scenes under the signal model: one γ in, and one a and q out, for each device."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch._core.assumptions import Assumptions
from cadtorch._core.errors import InputError
from cadtorch._core.guards import plain
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.pytree import pytree
from cadtorch._engine.likelihood import voting
from cadtorch._engine.likelihood.columns import ceiling_of, column_kernel, first_powers, mean_power
from cadtorch._engine.likelihood.fading import AnyKernel, FadingKernel
from cadtorch._engine.likelihood.kernel import Kernel, covariance_root, root_of
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.likelihood.shares import PerSignature, SignatureState, each_alone
from cadtorch._engine.likelihood.statistics import LeaveOneOut, Statistics
from cadtorch._engine.signal import SignalModel
from cadtorch._engine.signal.beams import Beams
from cadtorch.functional.gaussian import lmmse, whitener
from cadtorch.operators import Dense, Pilots
from cadtorch.operators.base import aligned

_HEADROOM = 3.0
"""With no gains, signatures are compared at this multiple of γ."""
_IDEAL = Assumptions()
PerDevice = Float[Tensor, "scenes aps devices"]


def _or_one(pilot_power: Tensor) -> Tensor:
    """A pilot of zeros stays as it is, and so its device adds nothing to Σ."""
    return torch.where(pilot_power > 0, pilot_power, 1.0)


@pytree("model", "looks")
class Likelihood:
    """The Gaussian likelihood of an observation. Call it with γ, [scenes, aps, devices], to get a and q.

    γ is an SNR per symbol, whatever the observation's units. Only construction reads from the device.

    The likelihood allows for the observation's delays, offsets, Doppler, tones and angular spread. Each call then also
    improves its estimates of those, which it keeps in `state`. `step` is the same call as a pure function of that
    state.

    Args:
        observation: the scenes.
        central: at a central unit, the live APs, [scenes, aps]. These then find each device's offset together.
    """

    kernel: AnyKernel
    model: SignalModel
    state: SignatureState | None
    """What the calls have learned of the signatures so far; None if there is nothing to learn."""
    power: Float[Tensor, "scenes aps 1"]
    """tr Σ̂ / L."""
    unit: Float[Tensor, "*scenes aps devices"]
    """γ times this is a power in the units of the noise power, per unit pilot power."""
    antennas: Float[Tensor, " aps"]
    looks: float
    """The independent looks at a device that one antenna gives: 1, or more under Doppler."""
    candidates: Bool[Tensor, "scenes aps devices"] | None
    """False for devices that a power estimate must leave at zero."""
    central: Bool[Tensor, "scenes aps"] | None

    @full_precision
    def __init__(self, observation: Observation, central: Bool[Tensor, "scenes aps"] | None = None) -> None:
        observation = with_noise(observation).observation
        self.unit, observation = observation.unit_gain(), observation.normalized()
        self._set_model(SignalModel.of(observation), observation.antennas)
        if self._beams is None or observation.y is None:
            root = covariance_root(observation)
        else:
            root = root_of(self._beams.split(observation.y), self._row_antennas)
        self.candidates, self.central = observation.candidates, central
        self._set_kernel(column_kernel(root, self.model, observation))

    @classmethod
    def from_tensors(
        cls, y: Complex[Tensor, "*batch samples antennas"], pilots: Pilots, noise_power: Any, **assumptions: Any
    ) -> Self:
        """A likelihood that checks only shapes, and never waits for a device.

        On the CPU it looks at the signals to choose each AP's precision. On a GPU, and under `torch.func`,
        `torch.export` and the compiler, it reads no value and works in float64.

        Args:
            y: [..., L, M], with the APs as the last batch axis.
            pilots: [L, N], or an operator whose columns have a power of 1 per symbol. Pilots [scenes, L, N] go with
                the first batch axis.
            noise_power: a number, or a tensor that broadcasts against the batch axes.
            assumptions: such as `max_delay=2`, as for an `Observation`.
        """
        if not y.is_complex():
            return cls._in_real_arithmetic(y, pilots, noise_power, assumptions)
        if y.ndim < 3 or len(pilots.shape) < 2:
            raise InputError(
                f"y must be [..., aps, L, M] and the pilots [L, N], not {list(y.shape)} and {list(pilots.shape)}."
            )
        self, real = object.__new__(cls), y.real.dtype
        noise = torch.as_tensor(noise_power, device=y.device, dtype=real).expand(y.shape[:-2])[..., None]
        length, devices = pilots.shape[-2:]
        self.unit = noise.expand(*y.shape[:-2], devices)
        pilots = pilots.entries if isinstance(pilots, Dense) else pilots
        if isinstance(pilots, Tensor):
            pilots = plain(pilots).to(torch.promote_types(pilots.dtype, y.dtype))
            pilot_power = _or_one(power(pilots).mean(-2, keepdim=True))
            self.unit = noise / aligned(pilot_power, y.shape[:-2])[..., 0, :].to(real)
            pilots = pilots * pilot_power.rsqrt()
        assumed = Assumptions(**assumptions) if assumptions else _IDEAL
        if not length <= y.shape[-2] <= length + assumed.max_delay:
            raise InputError(
                f"y has {y.shape[-2]} rows, but the pilots have {length}, and max_delay is {assumed.max_delay}."
            )
        model = SignalModel(assumed, length, y.shape[-2], devices, y.shape[-1])
        self._set_model(model, noise.new_full(y.shape[-3:-2], y.shape[-1]))
        y = y * noise.rsqrt()[..., None]
        root = (y if self._beams is None else self._beams.split(y)) * self._row_antennas.rsqrt()[..., None, None]
        self.candidates = self.central = None
        operator, reads = model.operator(pilots, y.device), y.is_cpu and not torch.compiler.is_compiling()
        by_fft = None if isinstance(pilots, Tensor) else operator
        build = full_precision(Kernel) if reads else Kernel
        self._set_kernel(FadingKernel.around(build(root, operator, real, by_fft, reads=reads), model))
        return self

    @classmethod
    def _in_real_arithmetic(cls, y: Tensor, pilots: Any, noise_power: Any, assumptions: dict[str, Any]) -> Self:
        if assumptions or y.ndim < 4 or y.shape[-1] != 2 or pilots.shape[:1] + pilots.shape[2:] != (y.shape[-3], 2):
            raise InputError(
                f"y is real, of shape {list(y.shape)}. Give complex tensors; or for real arithmetic, "
                "y [..., aps, L, M, 2] and pilots [L, N, 2], as from torch.view_as_real, with no assumptions."
            )
        self, (*_, aps, length, antennas, _) = object.__new__(cls), y.shape
        noise = torch.as_tensor(noise_power, device=y.device, dtype=y.dtype).expand(y.shape[:-3])[..., None]
        pilot_power = _or_one((pilots * pilots).sum(-1).mean(-2))
        self._set_model(SignalModel(_IDEAL, length, length, pilots.shape[1], antennas), y.new_full((aps,), antennas))
        self.unit, self.power = noise / pilot_power, (y * y).sum(-1).mean((-1, -2))[..., None] / noise
        root, columns = y / (noise * antennas).sqrt()[..., None, None], pilots / pilot_power.sqrt()[:, None]
        self.kernel = Kernel.of_real(root, columns)
        self.candidates = self.central = self.state = None
        return self

    def _set_model(self, model: SignalModel, antennas: Tensor) -> None:
        self.model, self.antennas, self.looks = model, antennas, model.looks
        self._beams = Beams(model, antennas) if model.sectors > 1 else None
        self._row_antennas = antennas if self._beams is None else self._beams.sizes.repeat(len(antennas))
        overlap = model.overlap(antennas.device)
        self._overlap = None if overlap is None else overlap.to(antennas.dtype)

    def _set_kernel(self, kernel: AnyKernel) -> None:
        self.kernel = kernel
        self.power = self._row_power = mean_power(kernel.root).to(self.antennas.dtype)
        if self._beams is not None:
            self.power = self._per_ap(self._row_power[..., 0])[..., None]
        self.state = self.init()

    def _per_ap(self, values: Float[Tensor, "scenes rows"]) -> Float[Tensor, "scenes aps"]:
        """The mean over an AP's antennas."""
        if self._beams is None:
            return values
        sizes = self._beams.sizes
        return (values.unflatten(-1, (-1, self.model.sectors)) * sizes).sum(-1) / sizes.sum()

    @property
    def root(self) -> Complex[Tensor, "scenes aps samples rank"]:
        """R with R Rᴴ = Σ̂."""
        return self.kernel.root

    @property
    def paths(self) -> dict[str, int]:
        """How many (scene, AP) pairs take each of the kernel's paths."""
        return self.kernel.paths

    @property
    def pilot_length(self) -> int:
        """L."""
        return self.model.pilot_length

    @property
    def signatures(self) -> int:
        """The ways in which one device may arrive: 1 in the ideal model."""
        return self.model.signatures

    @property
    def shares(self) -> PerSignature | None:
        """Those of `state`, for `Estimate.shares`."""
        return None if self.state is None else self.state.shares

    def start(self) -> PerDevice:
        """γ⁰: the received power above the noise, shared equally. From 0, the first step overshoots for good."""
        return first_powers(self.power, self.model.devices, self.candidates)

    def ceiling(self) -> Float[Tensor, "scenes aps 1"]:
        """A power that no estimate needs to pass. Staying below it keeps Σ within the chosen path's range."""
        return ceiling_of(self.power)

    def init(self) -> SignatureState | None:
        """The state before the first `step`."""
        if self.model.is_plain:
            return None
        shape = (*self.power.shape[:-1], self.signatures, self.model.devices)
        return SignatureState.first(shape, self.model.tones, self._row_power)

    def __call__(self, gamma: PerDevice, aps: np.ndarray | None = None, gains: PerDevice | None = None) -> Statistics:
        """a and q, as from `step`, which takes `state` along."""
        statistics, self.state = self.step(gamma, self.state, aps, gains)
        return statistics

    def rough(self, gamma: PerDevice, at_start: bool = False) -> Statistics:
        """Cheaper statistics for a solver's first steps, with long pilots. `at_start` says that γ is `start()`."""
        return self.kernel.rough(gamma, at_start) if self.model.is_plain else self(gamma)

    def step(
        self,
        gamma: PerDevice,
        state: SignatureState | None,
        aps: np.ndarray | None = None,
        gains: PerDevice | None = None,
    ) -> tuple[Statistics, SignatureState | None]:
        """Each device's a and q, and the next state. It changes nothing here.

        Args:
            gamma: γ.
            state: from `init`, or from the step before.
            aps: a host mask of the APs to compute. The others keep their state and get a = q, a zero gradient.
            gains: the powers that active devices would have, where known. They make the signatures surer.
        """
        if state is None:
            return self.kernel(gamma, aps), None
        model, shares = self.model, state.shares
        powers = self.column_powers(gamma, state)
        columns = self.kernel(powers, None if aps is None else aps.repeat(model.sectors))
        new = replace(state, steps=state.steps + 1)
        if model.tones:
            tones = Statistics(*(each[..., -model.tones :] for each in columns))
            new = new.with_tones_moved(tones, self._row_antennas, ceiling_of(self._row_power))
        a, q = (self._per_signature(each) for each in columns)
        weighted = shares * a
        mean_a, mean_q = weighted.sum(-2), (shares * q).sum(-2)

        if gains is not None:
            ratios = self._ratios(powers, columns, gains)
            new = new.with_votes(ratios, model.offsets, self.central) if model.offsets > 1 else new
            new = new.with_shares_weighed(q / a, ratios)
        elif self.signatures > 1:
            if voting.is_due(state.steps, model.offsets):
                new = new.with_votes(self._ratios(powers, columns, _HEADROOM * gamma), model.offsets, self.central)
            new = new.with_shares_moved(q / a, (gamma * mean_a).clamp_max(1)[..., None, :])
        # Spread over several signatures, a device's γa can pass 1. So scaled, `without_self` takes out just its own.
        scale = 1 + gamma * (mean_a - (weighted * shares).sum(-2))
        return Statistics(mean_a / scale, mean_q / scale), new if aps is None else new.only_at(aps, state)

    def evidence(
        self, statistics: Statistics, state: SignatureState | None, gamma: PerDevice, gains: PerDevice
    ) -> PerDevice:
        """The log-likelihood ratio of power `gains` against silence, from what a `step` with those gains gave."""
        if state is None or state.evidence is None:
            return statistics.without_self(gamma).evidence(gains, self.looks * self.antennas)
        return state.evidence

    def column_powers(self, gamma: PerDevice, state: SignatureState | None) -> Float[Tensor, "scenes rows columns"]:
        """The power on each column of the model, at each AP or in each of its sectors."""
        if state is None:
            return gamma
        powers = state.shares * gamma[..., None, :]
        powers = powers.flatten(-2) if self._beams is None else self._beams.spread(powers)
        return torch.cat([powers, state.log_tones.exp()], -1) if self.model.tones else powers

    def _per_signature(self, values: Float[Tensor, "scenes rows columns"]) -> PerSignature:
        values = self.model.per_device(values)
        if self._beams is None:
            return values
        return self._beams.gather(values.flatten(-2)).unflatten(-1, values.shape[-2:]).flatten(-3, -2)

    def _ratios(self, powers: Tensor, columns: Statistics, gains: PerDevice) -> PerSignature:
        """The log-likelihood ratio of `gains` on each signature, with all of the device's power out of Σ."""
        per_device = self.model.per_device
        alone = each_alone(per_device(powers), Statistics(per_device(columns.a), per_device(columns.q)), self._overlap)
        if self._beams is None:
            return alone.evidence(gains[..., None, :], self.looks * self.antennas[..., None])
        alone = LeaveOneOut(*(each.unflatten(-3, (-1, self.model.sectors)) for each in alone))
        by_direction = (gains[..., None, None, :] * profile[:, None, None] for profile in self._beams.profiles)
        looks = self.looks * self._beams.sizes[:, None]
        return torch.cat([alone.evidence(each, looks).sum(-3) for each in by_direction], -2)

    def left_out(self, gamma: PerDevice, state: SignatureState | None) -> tuple[PerDevice, Tensor, Tensor]:
        """q/a of each device's best signature, with all of its own power out of Σ; its looks; and each AP's load.

        For a silent device with one signature, q/a is the mean of `looks` unit exponentials, [aps, 1]. The load is the
        share of the signal's dimensions that the powers take up.
        """
        powers, overlap = self.column_powers(gamma, state), self._overlap
        looks = self.looks * self.antennas[:, None]
        columns = self.kernel(powers)
        load = self.looks * self._per_ap((powers * columns.a).sum(-1)) / self.model.samples
        if state is None:
            return columns.without_self(gamma).ratio, looks, load
        if self._beams is not None:
            overlap = None if overlap is None else torch.block_diag(*[overlap] * self.model.sectors)
            looks = looks / (self._beams.profiles.square() @ self._beams.sizes / self._beams.sizes.sum()).mean()
        alone = each_alone(state.shares * gamma[..., None, :], Statistics(*map(self._per_signature, columns)), overlap)
        return alone.ratio.amax(-2), looks, load

    def channels(
        self, y: Complex[Tensor, "scenes aps samples antennas"], gamma: PerDevice, state: SignatureState | None
    ) -> Complex[Tensor, "scenes aps devices antennas"]:
        """The LMMSE estimates from the normalised signal, each summed over the device's signatures."""
        rows = y if self._beams is None else self._beams.split(y)
        columns = lmmse(rows, self.kernel.operator, self.column_powers(gamma, state), 1.0)
        devices = self.model.per_device(columns.mT).sum(-2).mT
        return devices if self._beams is None else self._beams.join(devices)

    def cost(self, gamma: PerDevice) -> Float[Tensor, "scenes aps"]:
        """f = ln det Σ + tr(Σ⁻¹ Σ̂), in float64, with the signatures of `state`. Iterations do not need it."""
        white = whitener(self.column_powers(gamma, self.state), self.kernel.operator)
        misfit = power(white @ self.root.to(white.dtype)).sum((-1, -2))
        return self._per_ap(misfit - 2 * white.diagonal(0, -1, -2).real.log().sum(-1))
