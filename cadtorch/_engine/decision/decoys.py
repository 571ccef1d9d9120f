"""Pilots that nobody sends, made like the real ones, so that a detector treats them as it treats silent devices."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import normalize

from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError
from cadtorch._core.guards import plain
from cadtorch._core.linalg import phasor
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.signal import SignalModel

_SHARE, _MOST = 0.25, 1000
_TRIES, _FEWEST_TRIES = 48, 8
"""Candidates of each kind for each decoy. Delays and offsets make them dearer, and so fewer."""
_PROBES = 128
"""So many real pilots show how close real pilots come to each other."""
_SAME, _ROUNDING = 0.99, 1e-4
"""Two pilots with a higher correlation than the first number count as one."""
_MOST_PRODUCTS = 2**22
"""Correlations that are held at once."""


class NoDecoysError(InputError):
    """These scenes cannot be run with decoys."""


def decoy_count(devices: int) -> int:
    """Enough to learn from, and too few to change the problem much."""
    return min(math.ceil(_SHARE * devices), _MOST)


def _signatures(model: SignalModel, pilots: Tensor) -> Complex[Tensor, "samples delays ramps count"]:
    """Each pilot at each delay and offset that the receiver allows for, at unit norm."""
    if model.shifts == 1:
        return pilots[:, None, None]
    columns = model.operator(pilots, pilots.device).matrix(pilots.dtype)
    return normalize(columns, dim=0).unflatten(1, (model.delays, model.ramps, -1))


def _closeness(first: Tensor, second: Tensor) -> Float[Tensor, "first second"]:
    """The highest correlation between any signature of one pilot and any of another.

    It depends on the difference of two shifts, so the outermost shifts of the first pilot are enough.
    """
    samples, delays, ramps, count = first.shape
    outermost = first[:, :: max(delays - 1, 1), :: max(ramps - 1, 1)].reshape(samples, -1).mH
    highest = []
    for part in second.split(max(1, _MOST_PRODUCTS // (len(outermost) * delays * ramps)), -1):
        products = outermost @ part.reshape(samples, -1)
        power = products.real.square() + products.imag.square()
        highest.append(power.view(-1, count, delays * ramps, part.shape[-1]).amax((0, 2)))
    return torch.cat(highest, 1).sqrt()


def _candidates(pilots: Tensor, count: int, tries: int, draws: Draws) -> Iterator[Tensor]:
    """Batches of `count` pilots like these, the most alike first.

    A pilot times the phases of a second and the conjugate phases of a third is a new random pilot if these are random.
    If they are DFT, Hadamard, Gold or Zadoff-Chu sequences, it is a member of their family. Pilots with random signs
    follow, which keep real pilots real; and last those with random phases.
    """
    picks = (draws.words("parents", tries, 3, count)[0] >> 1) % pilots.shape[1]
    for first, second, third in picks:
        yield pilots[:, first] * phasor((pilots[:, second].angle() - pilots[:, third].angle()) / (2 * math.pi))
    turns = draws.uniform("turns", tries, len(pilots), count)[0]
    for phases in (turns.round() / 2, turns):
        for first, own in zip(picks[:, 0], phases, strict=True):
            yield pilots[:, first] * phasor(own)


def decoy_pilots(
    pilots: Complex[Tensor, "pilot_length devices"], count: int, draws: Draws, model: SignalModel, roughly: bool
) -> Complex[Tensor, "pilot_length count"]:
    """`count` more pilots of the same kind, at unit norm.

    Under every delay and offset of the `model`, a decoy is no closer to a real pilot, or to another decoy, than real
    pilots are to each other. A closer one would take up an active device's power, and pass for a false alarm. `roughly`
    also lets it come as close as a random pilot would.
    """
    unit = normalize(pilots.detach().cpu().to(torch.complex64), dim=0)
    taken, step = _signatures(model, unit), math.ceil(unit.shape[1] / _PROBES)
    among_real = _closeness(taken[..., ::step], taken)
    among_real[:, ::step].fill_diagonal_(0)
    by_chance = math.sqrt((1 + math.log(unit.shape[1] * model.shifts)) / len(unit))
    limit, decoys = min(max(float(among_real.max()) + _ROUNDING, roughly * by_chance), _SAME), unit[:, :0]
    for candidates in _candidates(unit, count + count // 4, max(_TRIES // model.shifts, _FEWEST_TRIES), draws):
        signatures = _signatures(model, candidates)
        closeness = _closeness(signatures, torch.cat([taken, signatures], -1))
        is_clear = closeness[:, : taken.shape[-1]].amax(1) <= limit
        is_clear &= (closeness[:, taken.shape[-1] :] * is_clear).tril(-1).amax(1) <= limit
        taken = torch.cat([taken, signatures[..., is_clear]], -1)
        decoys = torch.cat([decoys, candidates[:, is_clear]], 1)
        if decoys.shape[1] >= count:
            return decoys[:, :count].to(pilots)
    raise NoDecoysError(
        "No decoys can be made for these pilots: any other would be closer to one of them than they are to each other."
    )


def shifts_of(observation: Observation) -> SignalModel:
    """The delays and offsets at which a pilot may arrive. Doppler counts as an offset."""
    model, assumed = SignalModel.of(observation), observation.assumptions
    shifts = replace(assumed, max_cfo=assumed.max_cfo + assumed.max_doppler, max_doppler=0.0, tones=False)
    return replace(model, assumptions=shifts)


def with_decoys(observation: Observation, count: int, index: int, *, roughly: bool = False) -> Observation:
    """The same scenes with `count` decoys after the devices. Each `index` gives another set.

    A decoy borrows the pilot power, the gains, the covariances and the serving AP of a device drawn at random.
    """
    draws, pilots, model = Draws(0, "decoys", index), plain(observation.pilots), shifts_of(observation)
    twins = ((draws.words("twins", count)[0] >> 1) % observation.devices).to(observation.device)
    decoys = torch.stack(
        [decoy_pilots(each, count, draws, model, roughly) for each in pilots.reshape(-1, *pilots.shape[-2:])]
    )
    decoys = (
        decoys.reshape(*pilots.shape[:-1], count) * torch.linalg.vector_norm(pilots[..., twins], dim=-2)[..., None, :]
    )
    known = {name: getattr(observation, name) for name in ("gains", "serving_ap", "candidates", "prior")}
    borrowed = {name: torch.cat([each, each[..., twins]], -1) for name, each in known.items() if each is not None}
    correlation = observation.correlation and observation.correlation.map(
        lambda part: torch.cat([part, part[:, :, twins]], 2)
    )
    return observation.replace(pilots=torch.cat([pilots, decoys], -1), correlation=correlation, **borrowed)


def run_with_decoys(
    detect: Callable[[Observation], Result], observation: Observation, count: int, index: int
) -> Result:
    """The result of `with_decoys`, for a detector that has run on the plain scenes."""
    decoyed = with_decoys(observation, count, index)
    try:
        return detect(decoyed)
    except Exception as error:  # a user's detector may be tied to the number of devices, and then fails in any way
        raise NoDecoysError(f"The detector fails with decoy pilots ({type(error).__name__}: {error}).") from error
