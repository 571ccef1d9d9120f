"""The coded scheme's receiver: cooperating APs, each AP alone, or a central unit."""

from dataclasses import KW_ONLY, dataclass, field, fields

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from cadtorch._core.errors import InputError, check_choice, check_count, check_number
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.graph import Graph, neighbor_graph
from cadtorch._engine.network.lists import NONE
from cadtorch.unsourced.bits import as_bytes
from cadtorch.unsourced.coded.estimator import Estimator
from cadtorch.unsourced.coded.exchange import Exchange
from cadtorch.unsourced.coded.rounds import Outcome, Rounds, Schedule
from cadtorch.unsourced.coded.scheme import CodedScheme, Split

TOPOLOGIES = {"cooperative": "decentralised", "alone": "local", "central": "central"}
"""The receiver's modes, and what each is called among detectors."""
_LINK_KEYS = ("link_loss", "delay", "bits")
"""Of the fronthaul's keys, those that only the cooperative mode honours."""
_COMMON_KEYS = ("dead_aps", "seed")
_MAX_LIST_SIZE = 2**14
_LOUD = 2.0
"""Received power over the noise, past which a frame that gives no message is taken as overloaded."""


@dataclass(frozen=True)
class CodedResult:
    """What `CodedReceiver` found in a batch of frames."""

    messages: list[list[list[bytes]]]
    """`[frame][ap]`: those that the AP decoded or was told. A central unit has the one list."""
    alive: Bool[np.ndarray, "frames aps"]
    """For each list, whether its AP was up."""
    overloaded: Bool[np.ndarray, " frames"]
    """Where more devices were left undecoded than decoded, or the rounds or the room for candidates ran out."""
    rounds: Int[np.ndarray, " frames"]
    fronthaul_bytes: Int[np.ndarray, " frames"]

    @property
    def union(self) -> list[list[bytes]]:
        """[frame]: what any AP decoded."""
        return [sorted(set().union(*frame)) for frame in self.messages]


@dataclass(frozen=True, eq=False)
class CodedReceiver:
    """Call it with an `Observation` whose scenes are frames, as `CodedScheme.observe` makes it.

    It is told neither the number of devices, nor their gains, nor the noise power.

    Args:
        code: the scheme that the devices use.
        mode: `cooperative`, in which neighbours trade soft bits and messages; `alone`; or `central`.
        neighbors: APs that cooperate, counting the AP itself, as in `Detector`.
        neighbor_radius_m: cooperate with every AP this near instead.
        fronthaul: its `link_loss`, `delay` (in rounds), `dead_aps` and `bits` (per soft bit).
        list_sizes: of the decoder. It goes on to the next when progress slows.
        max_rounds: of estimation and decoding, which bounds the time.
    """

    code: CodedScheme
    _: KW_ONLY
    mode: str = "cooperative"
    neighbors: int = 5
    neighbor_radius_m: float | None = None
    fronthaul: Fronthaul = field(default_factory=Fronthaul)
    list_sizes: list[int] = field(default_factory=lambda: [8, 32, 128])
    max_rounds: int = 40

    def __post_init__(self) -> None:
        if not isinstance(self.code, CodedScheme):
            raise InputError(f"CodedReceiver takes a CodedScheme, not a {type(self.code).__name__}.")
        check_choice("The receiver's mode", self.mode, TOPOLOGIES)
        check_count("receiver.max_rounds", self.max_rounds)
        if not isinstance(self.list_sizes, list | tuple) or not self.list_sizes:
            raise InputError(f"receiver.list_sizes must be a list such as [8,32,128], not {self.list_sizes!r}.")
        for size in self.list_sizes:
            check_count("Each of receiver.list_sizes", size, 1, _MAX_LIST_SIZE)
        check_count("neighbors", self.neighbors)
        if self.neighbor_radius_m is not None:
            check_number("neighbor_radius_m", self.neighbor_radius_m, 0)
        for key in self._fronthaul_keys():
            if key not in _LINK_KEYS:
                raise InputError(
                    f"fronthaul.{key} does not apply to the coded receiver, which chooses the words that it sends. "
                    "fronthaul.bits makes them smaller."
                )
            if self.mode != "cooperative":
                raise InputError(f"fronthaul.{key} applies between neighbours, and the mode '{self.mode}' has none.")

    def _fronthaul_keys(self) -> list[str]:
        """The fronthaul's keys that are set, and that bear on the links."""
        changed = [each.name for each in fields(Fronthaul) if getattr(self.fronthaul, each.name) != each.default]
        return [key for key in changed if key not in _COMMON_KEYS]

    def graph(self, observation: Observation) -> Graph:
        """Who hears from whom."""
        if self.mode != "cooperative":
            return Graph.isolated(observation.aps)
        return neighbor_graph(observation, self.neighbors, self.neighbor_radius_m)

    def check(self, observation: Observation) -> None:
        """Raise if these frames cannot be decoded."""
        if not isinstance(observation, Observation):
            raise InputError(
                f"CodedReceiver takes an Observation, such as code.observe(y), not a {type(observation).__name__}."
            )
        if observation.y is None:
            raise InputError("The coded receiver needs the raw signals y; a covariance is not enough.")
        if stated := observation.allowances.stated():
            raise InputError(f"{min(stated)} does not apply to the coded receiver, which needs devices to be in step.")
        _, aps, uses, antennas = observation.y.shape
        if uses != self.code.channel_uses:
            raise InputError(f"A frame has {uses} channel uses, but the scheme has {self.code.channel_uses}.")
        if not observation.y.is_meta and (observation.antennas != antennas).any():
            raise InputError("The coded receiver needs the same number of antennas at every AP.")
        self.fronthaul.alive(observation)
        self.graph(observation)
        if aps == 1 and (keys := self._fronthaul_keys()):
            raise InputError(f"fronthaul.{keys[0]} applies between neighbours, but there is only one AP.")
        floats = aps * (32 * uses * antennas + 2 * self.code.signatures.count) + 6 * self.code.pilot_length**2
        require_memory(floats * observation.precision.itemsize, "Decoding a frame", "Use a smaller frame or network.")

    @torch.no_grad()
    @full_precision
    def __call__(self, observation: Observation) -> CodedResult:
        """Decode the frames one after another. Each is a large batch by itself, and has its own number of rounds."""
        self.check(observation)
        graph = self.graph(observation)
        frames = [self._frame(observation[index : index + 1], graph) for index in range(observation.scenes)]
        messages, *columns = zip(*frames, strict=True)
        return CodedResult(list(messages), *map(np.array, columns))

    def _run(self, frame: Observation, graph: Graph) -> tuple[Outcome, Tensor]:
        """One frame's rounds, and the bytes that they sent, both left on the device."""
        assert frame.y is not None
        y, alive = frame.y.to(frame.precision.to_complex()), self.fronthaul.alive(frame)
        if self.mode == "central":
            estimator = Estimator(self.code, y.transpose(1, 2), alive)
        else:
            estimator = Estimator(self.code, y[0, :, :, None], alive.T)
        exchange = Exchange(self.code, graph, self.fronthaul, frame) if graph.mask.any() else None
        patience = 1 if exchange is None else exchange.reply_rounds
        outcome = Rounds(estimator, exchange).run(Schedule(self.list_sizes, patience), self.max_rounds)
        if exchange is not None:
            return outcome, exchange.sent_bytes
        uploads = self.mode == "central" and frame.aps > 1  # every AP that is up sends its whole signal
        return outcome, uploads * alive.sum() * y[0, 0].numel() * y.element_size()

    def _frame(self, frame: Observation, graph: Graph) -> tuple[list[list[bytes]], np.ndarray, bool, int, int]:
        """One frame's entry in each field of `CodedResult`."""
        (ledger, undecoded, rounds, cut_short), sent_bytes = self._run(frame, graph)
        signature, payload = ledger.signature.cpu(), ledger.payload.cpu()
        messages = [
            sorted(as_bytes(self.code.join(Split(own[own != NONE], bits[own != NONE].float())).numpy()))
            for own, bits in zip(signature, payload, strict=True)
        ]
        found = len(set().union(*messages))
        missed = len(np.setdiff1d(undecoded.cpu().numpy(), [NONE, *signature.unique().tolist()]))
        drowned = found == 0 and bool(frame.received_snr().mean() > _LOUD) and not frame.allowances.unknown_noise
        alive = np.ones(1, bool) if self.mode == "central" else self.fronthaul.alive(frame)[0].cpu().numpy()
        return messages, alive, cut_short or drowned or missed > found, rounds, int(sent_bytes)
