"""From a message to its waveform, and from soft bits back to the message."""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._core.arrays import as_tensor
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count
from cadtorch._core.observation import Observation
from cadtorch._engine.signal.modulation import QPSK
from cadtorch.unsourced.bits import as_bits
from cadtorch.unsourced.coded.list_decoder import list_decode
from cadtorch.unsourced.coded.polar import PolarCode, times
from cadtorch.unsourced.coded.signatures import Signatures
from cadtorch.unsourced.coded.sizes import derive_sizes

SIZE_NAMES = (
    "message_bits",
    "channel_uses",
    "signature_bits",
    "check_bits",
    "code_length",
    "pilot_length",
    "spreading",
)
_LIST_BITS = 2**21
"""Code bits, over all words and paths, that are decoded at a time."""
_LEAK_LOG_ODDS = -3.0
"""The prior log-odds that a candidate's soft bits are another signature's word, which then fails the check."""
_SCORE_MARGIN = 5.0
"""A word is accepted only if its score is no further than this below the log of the number of payloads."""


class Split(NamedTuple):
    """A message as it is sent."""

    signature: Int[Tensor, "*messages"]
    payload: Float[Tensor, "*messages payload_bits"]


class CodedScheme:
    """Some bits of a message choose a signature. The rest, with a check, become a polar codeword in QPSK.

    A device sends the signature's pilot, and then each symbol times the signature's spreading sequence. Sizes left at
    None are derived from the others. `encode` and `observe` are for users; the other methods serve the receiver.

    Args:
        message_bits: the length of a message.
        channel_uses: in a frame; pilot_length + spreading · code_length / 2.
        signature_bits: there are 2^signature_bits signatures.
        check_bits: random parity checks on the whole message, which pick the right word from the decoder's list.
        code_length: of the polar code, a power of 2.
        pilot_length: chips.
        spreading: chips per symbol.
        seed: for the signatures, the scrambling and the check.
    """

    modulation = QPSK()
    sub_slots = 1
    """A frame is one scene of an `Observation`."""

    def __init__(
        self,
        message_bits: int = 100,
        channel_uses: int = 3200,
        *,
        signature_bits: int | None = None,
        check_bits: int = 12,
        code_length: int | None = None,
        pilot_length: int | None = None,
        spreading: int | None = None,
        seed: int = 0,
    ) -> None:
        check_count("code_seed", seed, 0)
        self.message_bits, self.channel_uses, self.check_bits, self.seed = message_bits, channel_uses, check_bits, seed
        self.signature_bits, self.code_length, self.pilot_length, self.spreading = derive_sizes(
            message_bits, channel_uses, check_bits, signature_bits, code_length, pilot_length, spreading
        )
        self.payload_bits = message_bits - self.signature_bits
        self.signatures = Signatures(self.signature_bits, self.pilot_length, self.spreading, seed)
        self.polar = PolarCode(self.code_length, self.payload_bits + check_bits)

        def coins(name: str, *shape: int) -> Tensor:
            return (Draws(seed, "code").uniform(name, *shape)[0] < 0.5).float()

        self._head_mask = coins("head", self.payload_bits, self.signature_bits)
        self._tail_mask = coins("tail", self.signature_bits, self.payload_bits)
        self._checks = coins("checks", message_bits, check_bits)
        self._flips = coins("flips", self.code_length)

    def __repr__(self) -> str:
        return f"CodedScheme({', '.join(f'{name}={getattr(self, name)}' for name in SIZE_NAMES)}, seed={self.seed})"

    def _head(self, signature: Tensor) -> Tensor:
        """The signature's bits, the highest first."""
        return signature[..., None] >> torch.arange(self.signature_bits - 1, -1, -1, device=signature.device) & 1

    def _check_of(self, signature: Tensor, payload: Tensor) -> Tensor:
        return times(torch.cat([self._head(signature).to(payload.dtype), payload], -1), self._checks)

    def _signs(self, like: Tensor) -> Tensor:
        """Fixed flips of the code bits, without which a constant signal would be a message."""
        return (1 - 2 * self._flips).to(like)

    def split(self, bits: Float[Tensor, "*messages message_bits"]) -> Split:
        """A message's head and tail scramble each other, so that messages that begin or end alike are sent unalike."""
        head, tail = bits.split([self.signature_bits, self.payload_bits], -1)
        head = (head + times(tail, self._head_mask)) % 2
        signature = (head.long() << torch.arange(self.signature_bits - 1, -1, -1, device=bits.device)).sum(-1)
        return Split(signature, (tail + times(head, self._tail_mask)) % 2)

    def join(self, message: Split) -> Float[Tensor, "*messages message_bits"]:
        """The inverse of `split`."""
        head = self._head(message.signature).to(message.payload.dtype)
        tail = (message.payload + times(head, self._tail_mask)) % 2
        return torch.cat([(head + times(tail, self._head_mask)) % 2, tail], -1)

    def symbols(self, message: Split) -> Complex[Tensor, "*messages symbols"]:
        """The codeword of the payload and the check."""
        word = self.polar.encode(torch.cat([message.payload, self._check_of(*message)], -1))
        return self.modulation.symbols((1 - 2 * word) * self._signs(word))

    def waveforms(self, bits: Float[Tensor, "*messages message_bits"]) -> Complex[Tensor, "*messages channel_uses"]:
        """As `encode`, from bits that are not checked, on their device."""
        message = self.split(bits)
        symbols = self.symbols(message)
        data = symbols[..., None] * self.signatures.sequences(message.signature, symbols.dtype)[..., None, :]
        return torch.cat([self.signatures.pilots(message.signature, symbols.dtype), data.flatten(-2)], -1)

    def encode(self, messages: Any) -> Complex[Tensor, "*messages channel_uses"]:
        """Waveforms of unit modulus, from a list of `bytes`, or from bits of shape [..., message_bits]."""
        return self.waveforms(torch.tensor(as_bits(messages, self.message_bits), dtype=torch.float32))

    def decode(
        self, signature: Int[Tensor, " words"], llrs: Float[Tensor, "words code_length"], list_size: int
    ) -> tuple[Float[Tensor, "words payload_bits"], Float[Tensor, " words"]]:
        """The likeliest listed payload that passes the check, and its log-odds against its rivals.

        Those are the words that the list missed, and far likelier ones that fail the check. The log-odds are -inf where
        no word passes, or where the LLRs fit no codeword better than they fit random bits.
        """
        step = max(1, _LIST_BITS // (list_size * self.code_length))
        parts = [self._decode(*part, list_size) for part in zip(signature.split(step), llrs.split(step), strict=True)]
        return torch.cat([payload for payload, _ in parts]), torch.cat([odds for _, odds in parts])

    def _decode(self, signature: Tensor, llrs: Tensor, list_size: int) -> tuple[Tensor, Tensor]:
        words, scores, unlisted = list_decode(self.polar, llrs * self._signs(llrs), list_size)
        payloads, checks = self.polar.carried_by(words).split([self.payload_bits, self.check_bits], -1)
        fails = (checks != self._check_of(signature[:, None].expand_as(scores), payloads)).any(-1)
        score, best = scores.masked_fill(fails, -math.inf).max(1)
        rivals = unlisted.logaddexp(scores.masked_fill(~fails, -math.inf).logsumexp(1) + _LEAK_LOG_ODDS)
        log_odds = score - rivals + self.check_bits * math.log(2)
        log_odds = torch.where(score > self.payload_bits * math.log(2) - _SCORE_MARGIN, log_odds, -math.inf)
        return payloads.take_along_dim(best[:, None, None], 1)[:, 0], log_odds

    def observe(self, y: Any, noise_power: Any = None, **network: Any) -> Observation:
        """Your own signals, ready for `CodedReceiver`.

        Args:
            y: [frames, aps, channel_uses, antennas], in any units. `frames` may be left out, or both it and `aps`.
            noise_power: not needed to decode. With it, a frame too crowded to show any device is still flagged.
            network: `ap_positions`, `adjacency`, `wrap_m` and `first_scene`, as in `Observation`.
        """
        y = as_tensor("y", y)
        if y.ndim not in (2, 3, 4) or y.shape[-2] != self.channel_uses:
            raise InputError(
                f"y has shape {list(y.shape)}, but it must be [frames, aps, channel_uses = {self.channel_uses}, "
                "antennas]."
            )
        noise_power = "auto" if noise_power is None else noise_power
        # The signatures are too many to store, and the receiver has the scheme: `pilots` only fixes the length.
        pilots = torch.ones(self.channel_uses, 1, device=y.device)
        return Observation(y[None] if y.ndim == 2 else y, pilots, noise_power, **network)
