"""The urban microcell of 3GPP TR 38.901, drawn by Sionna, with each link's time of flight."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError
from cadtorch.scenarios.own import scene_seeds, seeded_globals
from cadtorch.scenarios.propagation import Placement
from cadtorch.scenarios.scenario import Path, Scenario

_LIGHT_M_S = 299_792_458.0
_AP_HEIGHT_M, _DEVICE_HEIGHT_M = 10.0, 1.5
_HEIGHT_FACTOR = 2.0
"""APs that stand this many times higher or lower get a warning."""
_PATHS = 24
"""The most clusters and sub-clusters that a link has."""
_LINK_ANTENNAS_AT_ONCE = 4000
"""Sionna holds 480 rays for each, in several copies. This number also shapes the draws, so it must stay."""
_SET_BY_THE_MODEL = (
    *("gain_law", "gains_db", "path_loss", "path_loss_exponent", "min_distance_m", "shadowing_db", "spread_db"),
    *("wrap_m", "fading", "rician_k_db", "angular_spread_deg", "wavelength_m", "paths"),
)


@cache
def _sionna() -> ModuleType:
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):  # its import reseeds PyTorch
            import sionna.phy
    except ImportError as error:
        raise InputError(
            f"scenario=umi draws its channels with Sionna, which cannot be imported: {error}. "
            "In a clone of cadtorch, install it with: pip install '.[umi]'"
        ) from None
    return sionna.phy


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's CPU generator, and put it back afterwards."""
    generator = _sionna().config.torch_rng("cpu")
    with seeded_globals(seed + 1):  # which also keeps other threads out
        state = generator.get_state()
        generator.manual_seed(seed)
        try:
            yield
        finally:
            generator.set_state(state)


@dataclass(frozen=True, kw_only=True, eq=False)
class UMiScenario(Scenario):
    """Outdoor devices at 1.5 m, and APs at 10 m unless `ap_positions` has heights. Antennas are omnidirectional.

    The model sets the path loss, shadowing, fading and delays, so `max_delay_s` says only what the receiver allows for.
    No device advances its timing. Large-scale parameters are independent between devices.

    Args:
        carrier_hz: the carrier frequency.
    """

    carrier_hz: float = 3.5e9

    def __post_init__(self) -> None:
        for name in _SET_BY_THE_MODEL:
            value, usual = getattr(self, name), getattr(Scenario, name)
            if value is not usual and not (isinstance(value, str | float | int) and value == usual):
                raise InputError(f"scenario.{name} does not apply to umi, whose channel is that of 3GPP TR 38.901.")
        if self.subcarrier_spacing_hz is None:
            raise InputError("The pilot of umi lies on subcarriers, so it needs scenario.subcarrier_spacing_hz.")
        self._check("carrier_hz", 0.5e9, 100e9)
        super().__post_init__()

    def _warnings(self, seed: int) -> Iterator[str]:
        yield from super()._warnings(seed)
        if self.ap_positions is None or self.ap_positions.shape[1] < 3:
            return
        heights = self.ap_positions[:, 2]
        outside = heights[(heights < _AP_HEIGHT_M / _HEIGHT_FACTOR) | (heights > _AP_HEIGHT_M * _HEIGHT_FACTOR)]
        if len(outside):
            yield (
                f"The urban microcell model is made for APs at a height of {_AP_HEIGHT_M:g} m, but {len(outside)} of "
                f"the APs stand far from that, the first at {outside[0]:g} m, so their path loss is not the "
                f"standard's. Give heights above the ground, or leave out the third column for {_AP_HEIGHT_M:g} m."
            )

    def bytes_per_scene(self) -> int:
        """The most memory that drawing one scene takes. Sionna's rays, held for a few devices at a time, are extra."""
        return super().bytes_per_scene() + 24 * _PATHS * self.aps * self._most_active() * self.antennas

    def place_devices(self, devices: int, snr_db: float, draws: Draws) -> Placement:
        """The gains hold the model's path loss and shadowing."""
        positions = self._positions(devices, draws)
        losses = []
        for places, seed in zip(positions, scene_seeds(draws, "large scale"), strict=True):
            parameters = self._large_scale_parameters(places, seed, draws)[1]
            losses.append((parameters.pathloss - 10 * parameters.sf.log10())[..., 0].T)
        # The model's loss with no line of sight, at the distance that has the stated SNR without power control.
        reference = 22.4 + 35.3 * math.log10(self.reference_m) + 21.3 * math.log10(self.carrier_hz / 1e9)
        return self._controlled(torch.stack(losses).to(draws.device) - reference, snr_db, positions, draws)

    def _paths(self, placement: Placement, transmitters: Int[Tensor, "scenes most"], draws: Draws) -> Iterator[Path]:
        assert placement.positions is not None
        scenes, most = transmitters.shape
        fading = torch.zeros(_PATHS, scenes, self.aps, most, self.antennas, dtype=torch.complex64)
        delays = torch.zeros(_PATHS, scenes, self.aps, most, dtype=torch.float32)
        large = scene_seeds(self._large_scale(draws), "large scale") * (scenes if self.static else 1)
        for scene, seed in enumerate(scene_seeds(draws, "fading") if most else []):
            places, senders = placement.positions[scene].cpu(), transmitters[scene].cpu()
            sight, parameters = self._large_scale_parameters(places, large[scene], draws)
            with _seeded(seed):
                for part in torch.arange(most).split(max(1, _LINK_ANTENNAS_AT_ONCE // (self.aps * self.antennas))):
                    gains, delay_s = self._rays(places, sight, parameters, senders[part], draws)
                    fading[: len(gains), scene, :, part], delays[: len(gains), scene, :, part] = gains, delay_s
        yield from map(Path, fading.to(draws.device), delays.to(draws.device))

    def _rays(self, places: Tensor, sight: Tensor, parameters: Any, who: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """Some devices' fading [paths, aps, who, antennas], and their delays [paths, aps, who] in seconds."""
        model = self._model(places[who], sight[who], draws, gains=False)
        # Sionna has no public way to draw rays for only some devices under parameters that it drew before.
        model._lsp = type(parameters)(**{name: value[who] for name, value in vars(parameters).items()})
        fading, delay_s = model(1, 1.0)
        delay_s = delay_s[:, :, 0] + model._scenario.distance_3d / _LIGHT_M_S
        return fading[:, :, :, 0, 0, :, 0].permute(3, 1, 0, 2), delay_s.permute(2, 1, 0)

    def _large_scale_parameters(
        self, places: Float[Tensor, "devices 2"], seed: int, draws: Draws
    ) -> tuple[Tensor, Any]:
        """Which links have a line of sight, and Sionna's `LSP`; each array is [devices, aps, 1]."""
        with _seeded(seed):
            model = self._model(places.cpu(), None, draws, gains=True)
            return model._scenario.los, model.sample_lsp()

    def _model(self, places: Float[Tensor, "devices 2"], sight: Tensor | None, draws: Draws, gains: bool) -> Any:
        """Sionna's model with each device as a batch entry of its own, which keeps the cost linear in their number."""
        models = _sionna().channel.tr38901
        common = {"carrier_frequency": self.carrier_hz, "precision": "single", "device": "cpu"}
        antenna = {"polarization": "single", "polarization_type": "V", "antenna_pattern": "omni"} | common
        model = models.UMi(
            o2i_model="low",
            ut_array=models.AntennaArray(1, 1, **antenna),
            bs_array=models.AntennaArray(1, self.antennas, **antenna),
            direction="uplink",
            enable_pathloss=gains,
            enable_shadow_fading=gains,
            **common,
        )
        aps = torch.as_tensor(self.place_aps(draws.seed), dtype=torch.float32)
        aps = torch.nn.functional.pad(aps, (0, 3 - aps.shape[1]), value=_AP_HEIGHT_M).repeat(len(places), 1, 1)
        devices = torch.nn.functional.pad(places, (0, 1), value=_DEVICE_HEIGHT_M)[:, None]
        still, indoors = torch.zeros_like(devices), torch.zeros(len(places), 1, dtype=torch.bool)
        model.set_topology(devices, aps, still, torch.zeros_like(aps), still, indoors, sight)
        return model
