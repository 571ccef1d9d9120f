"""What one CAD iteration hands to the next."""

from dataclasses import dataclass
from typing import Any

from jaxtyping import Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch._engine.likelihood import Likelihood, SignatureState
from cadtorch._engine.network.inbox import Inbox
from cadtorch.nn.forms import StepParameters

PerDevice = Float[Tensor, "scenes aps devices"]


@pytree("round")
@dataclass(frozen=True, eq=False)
class CADState:
    """The state of `CADLayer`, from its `init` or from the layer before. It is a pytree of tensors."""

    likelihood: Likelihood
    snr: PerDevice
    """Each device's estimated SNR per symbol at each AP."""
    point: PerDevice
    """The same in the coordinate that the step moves in, usually its logarithm."""
    previous: PerDevice
    """The point of the iteration before."""
    subgradient: PerDevice
    """x, of the similarity term."""
    link_subgradients: Float[Tensor, "scenes aps slots devices"] | None = None
    signatures: SignatureState | None = None
    """What the APs have learned of delays, offsets and tones."""
    inbox: Inbox | None = None
    memory: Any = None
    """The rule's own."""
    parameters: StepParameters | None = None
    """Those of the step that led here."""
    round: int = 0

    @property
    def gamma(self) -> PerDevice:
        """γ, each device's estimated power at each AP, per unit pilot power and in the units of `noise_power`."""
        return self.snr * self.likelihood.unit

    @property
    def shares(self) -> Tensor | None:
        """For `Estimate.shares`."""
        return None if self.signatures is None else self.signatures.shares
