"""CAD unrolled, with step sizes per device and combiners per link from small shared networks."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import check_choice, check_count
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.evidence import Evidence
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.network.links import Links
from cadtorch.detectors.learned import relay
from cadtorch.detectors.learned.calibration import Calibration, Findings, findings_in
from cadtorch.detectors.learned.network_rule import NetworkRule
from cadtorch.detectors.learned.networks import OUTPUTS, Networks, gate_sizes, upgraded
from cadtorch.detectors.learned.probabilities import probabilities
from cadtorch.detectors.learned.unrolled import DEFAULT_LAYERS, Unrolled
from cadtorch.detectors.registry import register
from cadtorch.detectors.weights import SHIPPED, Weights

_CALIBRATION = "calibration."
_CERTAIN = 1e3
_DEAF = 0.05
"""Of the noise power. An AP that receives less, such as one that recorded zeros, is outside all training."""


def _calibrated(calibration: Calibration, found: Findings, observation: Observation) -> tuple[Tensor, ...]:
    """Both heads. A deaf AP keeps its own, and is sure of no device."""
    deaf = (observation.received_snr() < _DEAF)[..., None, None]
    return torch.where(deaf, found.heads.clamp_max(0), calibration(found)).unbind(2)


@register("unrolled_net", "Unrolled network", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class UnrolledNet(Unrolled):
    """Scores are probabilities of activity. The weights depend on neither the sizes nor the graph.

    Args:
        knows: `nothing`, `association` or `gains`. None is `nothing`, or what the checkpoint was trained with.
        width: units in each hidden layer.
        rounds: further exchanges in each layer, each of which passes the statistics of `ml_diffusion` on by a hop,
            in both directions of every link. None is 0, or what the weights were trained with. A budget allows none.
    """

    knows: str | None = None  # type: ignore[assignment]
    width: int = 32
    rounds: int | None = None

    kind = "unrolled_net"
    gives_probabilities = takes_prior = True
    # A fixed schedule of steps breaks when gradients are skipped, but the networks cope.
    trained_settings = (
        *(name for name in Unrolled.trained_settings if name != "gradient_probability"),
        "knows",
        "width",
        "rounds",
    )
    fine_tuning_keys = ("knows", "rounds")

    def __post_init__(self) -> None:
        self._check_options()
        self.calibration: Calibration | None = None
        super().__post_init__()
        self.knows, self.rounds = self.knows or "nothing", self.rounds or 0

    def _check_options(self) -> None:
        if self.knows is not None:
            check_choice("detector.knows", self.knows, ("nothing", "association", "gains"))
        check_count("detector.width", self.width, 1, 1024)
        if self.rounds is not None:
            check_count("detector.rounds", self.rounds, 0)

    def start_training(self, **changes: Any) -> None:
        """All levels of knowledge and all rounds share one architecture, so one may be fine-tuned into another."""
        vars(self).update(changes)
        self._check_options()
        super().start_training()

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        hidden = set(self.networks.hidden_matrices())
        weights = list(self.parameters())
        return {
            "adam": [each for each in weights if each not in hidden],
            "muon": [each for each in weights if each in hidden],
        }

    def migrate_weights(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        return upgraded(tensors, self.state_dict())

    def _shipped(self) -> Path:
        return SHIPPED / f"{self.kind}_{self.knows or 'nothing'}.safetensors"

    def _build(self, layers: int) -> None:
        super()._build(layers)
        self.per_layer["biases"] = torch.zeros(layers, 4, self.width)
        self.per_layer["output_biases"] = torch.zeros(layers, OUTPUTS)
        self.per_layer["evidence"] = torch.full((layers, 1), 0.3)
        self.per_layer["gate_biases"] = torch.zeros(layers, sum(gate_sizes(self.width)))
        self.networks = Networks(self.width, torch.Generator().manual_seed(derive_seed(self.seed, "weights")))

    def _adopt(self, weights: Weights, source: str) -> None:
        super()._adopt(weights._replace(settings={"rounds": 0} | weights.settings), source)
        same_depth = self.iterations == weights.settings.get("iterations", DEFAULT_LAYERS)  # it suits that layer alone
        stored = any(name.startswith(_CALIBRATION) for name in weights.tensors)
        self.calibration = Calibration(self.width, torch.Generator()) if stored and same_depth else None

    def _fitted(self, weights: Weights) -> dict[str, Tensor]:
        tensors = super()._fitted(weights)
        return {name: each for name, each in tensors.items() if self.calibration or not name.startswith(_CALIBRATION)}

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        relayed = relay.CHANNELS * self._rounds() * (3 + 2 * slots)
        own = 5 * self.width + 60 + 6 * slots
        return super().floats_per_ap(observation, slots) + observation.devices * (own + relayed)

    def _rounds(self) -> int:
        """A budget is better spent on the step's own messages."""
        return (self.rounds or 0) if self.fronthaul.budget_kb is None else 0

    def _rule(self, observation: Observation, links: Links) -> NetworkRule:
        return NetworkRule(self.networks, dict(self.per_layer), self.decide, observation, links, self._rounds())

    @full_precision
    def findings(self, observation: Observation) -> tuple[Estimate, Findings]:
        """The last layer's estimate, and what a calibration is fitted to."""
        visible, _, links = self.prepare(observation, self.graph(observation))
        *_, state = self._states(visible, links)
        return Estimate(state.snr), findings_in(state.memory.outputs)

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Tensor | None:
        """The calibration for the scene was fitted without priors."""
        if evidence is None or readout.estimate.situation is None or readout.observation.prior is not None:
            return readout.scores
        return probabilities(readout, evidence, self.parameters())

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        for state in self._states(observation, links):
            logits, (serving, blind) = state.memory.belief.logits, state.memory.outputs.heads
            situation = None
            if self.calibration and state.round == self.iterations:
                found = findings_in(state.memory.outputs)
                serving, blind = _calibrated(self.calibration, found, observation)
                situation = found.of_ap[..., 0].detach() * links.alive[..., None]
            if (prior := observation.prior) is not None:  # no evidence outweighs a prior of 0 or 1
                is_sure, sure = (prior == 0) | (prior == 1), prior.logit().clamp(-_CERTAIN, _CERTAIN).to(logits)
                logits, serving, blind = (torch.where(is_sure, sure, each) for each in (logits, serving, blind))
            odds = {"logits": logits, "serving_logits": serving, "blind_logits": blind}
            yield Estimate(
                logits.sigmoid(),
                state.snr,
                shares=state.shares,
                situation=situation,
                likelihood=state.likelihood,
                **odds,
            )
