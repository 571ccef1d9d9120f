"""CAD unrolled, with step sizes per device and combiners per link from small shared networks."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from cadtorch.core.draws import derive_seed
from cadtorch.core.errors import check_choice, check_count
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.learned.network_rule import OUTPUTS, SENT, NetworkRule, Networks
from cadtorch.detectors.learned.unrolled import Unrolled
from cadtorch.detectors.weights import SHIPPED
from cadtorch.network.fronthaul import Links


@dataclass(eq=False, kw_only=True, repr=False)
class UnrolledNet(Unrolled):
    """Scores are probabilities of activity. The weights depend on neither the sizes nor the graph.

    Args:
        knows: `nothing`, `association` or `gains`. None is `nothing`, or what the checkpoint was trained with.
        width: of the hidden layers.
    """

    knows: str | None = None  # type: ignore[assignment]
    width: int = 32

    kind = "unrolled_net"
    gives_probabilities = True
    # A fixed schedule of steps breaks when gradients are skipped, but the networks cope.
    trained_settings = (
        *(name for name in Unrolled.trained_settings if name != "gradient_probability"),
        "knows",
        "width",
    )

    def __post_init__(self) -> None:
        if self.knows is not None:
            check_choice("detector.knows", self.knows, ("nothing", "association", "gains"))
        check_count("detector.width", self.width, 1, 1024)
        super().__post_init__()
        self.knows = self.knows or "nothing"

    def _shipped(self) -> Path:
        return SHIPPED / f"{self.kind}_{self.knows or 'nothing'}.safetensors"

    def _build(self, layers: int) -> None:
        super()._build(layers)
        self.per_layer["biases"] = torch.zeros(layers, 4, self.width)
        self.per_layer["output_biases"] = torch.zeros(layers, OUTPUTS)
        self.per_layer["evidence"] = torch.full((layers, 1), 0.3)
        self.networks = Networks(self.width, torch.Generator().manual_seed(derive_seed(self.seed, "weights")))

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        return super().floats_per_ap(observation, slots) + observation.devices * (5 * self.width + 60 + 6 * slots)

    def _rule(self, observation: Observation, links: Links) -> NetworkRule:
        return NetworkRule(self.networks, self.layer, self.decide, observation)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        sent = links.bytes_per_round(1 + SENT)
        for rounds, (_, state) in enumerate(self._states(observation, links), 1):
            logits, serving_logits = state.memory.logits
            scores = {"logits": logits, "serving_logits": serving_logits}
            yield Estimate(logits.sigmoid(), state.gamma, rounds * sent, shares=state.shares, **scores)
