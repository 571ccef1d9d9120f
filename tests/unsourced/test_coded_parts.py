"""The coded scheme's parts, each against a plain calculation."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cadtorch import InputError
from cadtorch._core.draws import Draws
from cadtorch.unsourced import CodedScenario, CodedScheme
from cadtorch.unsourced.coded.candidates import Candidates
from cadtorch.unsourced.coded.estimator import Estimator
from cadtorch.unsourced.coded.gains import GainLaw
from cadtorch.unsourced.coded.list_decoder import list_decode
from cadtorch.unsourced.coded.polar import PolarCode
from cadtorch.unsourced.coded.signatures import Signatures


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def coins(*shape, seed=0):
    return (normal(*shape, seed=seed) > 0).float()


def all_words(code, carried):
    return code.encode(torch.tensor(list(itertools.product([0.0, 1.0], repeat=carried)), dtype=torch.float64))


def scores_of(words, llrs):
    """ln of each word's likelihood over that of random bits, [rows of llrs, words]."""
    if_zero, if_one = (math.log(2) + torch.nn.functional.logsigmoid(sign * llrs) for sign in (1, -1))
    return if_zero @ (1 - words.to(llrs)).T + if_one @ words.to(llrs).T


@pytest.mark.parametrize(("bits", "length", "antennas"), [(7, 20, 2), (7, 20, 9), (3, 20, 2)])
def test_energies_are_those_of_a_plain_dft_matrix(bits, length, antennas):
    signatures, signal = Signatures(bits, length, 3), normal(2, length, antennas, dtype=torch.complex128)
    matrix = np.exp(2j * np.pi * np.outer(np.arange(2**bits), signatures.pilot_rows) / 2**bits)
    np.testing.assert_allclose(signatures.pilots(torch.arange(2**bits), torch.complex128), matrix, atol=1e-9)
    np.testing.assert_allclose(signatures.energies(signal), (abs(matrix.conj() @ signal.numpy()) ** 2).sum(-1))


def test_the_polar_code_is_made_of_rows_of_arikans_transform():
    kernel = np.array([[1, 0], [1, 1]])
    code = PolarCode(8, 4)
    np.testing.assert_array_equal(code.encode(torch.eye(4)), np.kron(np.kron(kernel, kernel), kernel)[[3, 5, 6, 7]])
    long, bits = PolarCode(512, 96), coins(5, 96)
    assert torch.equal(long.carried_by(long.encode(bits)), bits)


@pytest.mark.parametrize(("length", "carried"), [(32, 7), (8, 8), (16, 1)])
def test_a_full_list_equals_exhaustive_maximum_likelihood(length, carried):
    code, llrs = PolarCode(length, carried), normal(50, length)
    words, listed = all_words(code, carried), list_decode(code, llrs, 2**carried)
    expected = scores_of(words, llrs)
    torch.testing.assert_close(listed.scores.sort().values, expected.sort().values, atol=1e-4, rtol=0)
    assert torch.equal(listed.words[range(50), listed.scores.argmax(1)], words[expected.argmax(1)])


def test_a_short_list_nearly_does_and_knows_what_it_missed():
    code, sent = PolarCode(32, 10), coins(400, 10).double()
    llrs = 0.8 * (1 - 2 * code.encode(sent)) + math.sqrt(1.6) * normal(400, 32, seed=1)
    words, listed = all_words(code, 10), list_decode(code, llrs, 8)
    best = listed.words[range(400), listed.scores.argmax(1)]
    assert (best == words[scores_of(words, llrs).argmax(1)]).all(1).double().mean() > 0.97
    missed = ~(listed.words == code.encode(sent)[:, None]).all(-1).any(-1)
    foreseen = (listed.unlisted - listed.scores.logsumexp(1)).sigmoid()
    assert missed.sum() > 20
    assert float(foreseen.sum()) == pytest.approx(int(missed.sum()), rel=0.3)


def test_the_check_rejects_a_word_under_another_signature():
    scheme, bits = CodedScheme(), coins(6, 100)
    message = scheme.split(bits)
    assert torch.equal(scheme.join(message), bits)
    llrs = 4 * torch.view_as_real(scheme.symbols(message)).flatten(1)
    payload, log_odds = scheme.decode(message.signature, llrs, 8)
    assert torch.equal(payload, message.payload)
    assert (log_odds > 10).all()
    assert (scheme.decode(message.signature ^ 1, llrs, 8)[1] == -math.inf).all()


def test_messages_that_begin_alike_get_different_signatures():
    scheme = CodedScheme(96)
    pilots = scheme.encode([b"sensor no %02d" % number for number in range(20)])[:, : scheme.pilot_length]
    overlap = (pilots @ pilots.mH).abs() / scheme.pilot_length - torch.eye(20)
    assert overlap.max() < 0.15


@pytest.mark.parametrize("sizes", [{}, {"message_bits": 40, "channel_uses": 500}])
def test_the_sent_energy_is_the_stated_ebn0(sizes, monkeypatch):
    def unit_fading_or_no_noise(draws, name, *shape):
        return torch.full((1, *shape), float(name == "fading"), dtype=torch.complex64)

    noise_power = CodedScenario(active=0, **sizes).sample(1).observation.y.abs().square().mean()
    assert float(noise_power) == pytest.approx(1, abs=0.02)
    monkeypatch.setattr(Draws, "complex_normal", unit_fading_or_no_noise)
    scenario = CodedScenario(active=1, antennas=1, ebn0_db=-3.0, **sizes)
    energy = float(scenario.sample(1).observation.y.abs().square().sum())
    assert 10 * math.log10(energy / scenario.message_bits) == pytest.approx(-3, abs=1e-3)


def test_the_waveforms_of_stored_files_stay_as_they_are():
    scheme = CodedScheme(96)
    turns = scheme.encode(b"hello, world")[[0, 1, 895, 896, 897, 2000, 3199]].angle() / (2 * math.pi)
    np.testing.assert_allclose(turns, [-0.1096, 0.2778, -0.4212, 0.1902, 0.0523, 0.1326, 0.1808], atol=1e-4)


def test_the_channel_estimate_is_the_posterior_mean():
    law, output, precision = GainLaw(1, 3, torch.zeros((), dtype=torch.float64)), np.array([9 + 4j, -20j, 11]), 50.0
    energy = torch.tensor([[[np.sum(abs(output) ** 2)]]])
    posterior, gains = law.posterior(energy, torch.full_like(energy, precision)), law.gains.numpy()

    def density(variance):
        return np.prod([np.exp(-(abs(each) ** 2) / variance) / variance for each in output], 0)

    likelihoods = density(precision**2 * gains + precision)
    assert float(posterior.evidence) == pytest.approx(np.log(likelihoods.mean() / density(precision)))
    assert float(posterior.shrinkage) == pytest.approx(np.average(gains / (1 + gains * precision), weights=likelihoods))


def test_the_estimators_llrs_are_honest_under_load():
    scenario = CodedScenario(active=60, antennas=16, channel_uses=400, message_bits=40, ebn0_db=-6.0, signature_bits=18)
    scheme, frames = scenario.code, scenario.sample(1)
    bits = np.unpackbits(np.array([list(each) for each in frames.messages[0]], np.uint8), axis=1)
    message = scheme.split(torch.tensor(bits).float())
    estimator = Estimator(scheme, frames.observation.y.transpose(1, 2), torch.ones(1, 1, dtype=torch.bool))
    table = Candidates.new(message.signature[None], scheme, estimator.y)
    for _ in range(2):
        table, beliefs = estimator.refine(table, torch.zeros(1, 60, scheme.code_length), table.is_open)
    wrong = beliefs.llrs[0] * torch.view_as_real(scheme.symbols(message)).flatten(1) < 0
    assert 0.05 < wrong.float().mean() < 0.3
    assert float((-beliefs.llrs.abs()).sigmoid().mean()) == pytest.approx(float(wrong.float().mean()), rel=0.1)


def test_the_usual_sizes():
    scheme = CodedScheme()
    assert (scheme.signature_bits, scheme.code_length, scheme.pilot_length, scheme.spreading) == (16, 512, 896, 9)
    assert CodedScheme(pilot_length=1152).spreading == 8
    assert CodedScheme(spreading=10).pilot_length == 640


@given(st.integers(2, 300), st.integers(400, 6000))
def test_derived_sizes_add_up(message_bits, channel_uses):
    scheme = CodedScheme(message_bits, channel_uses)
    assert scheme.encode(coins(1, message_bits)).shape == (1, channel_uses)
    assert 0.15 < scheme.pilot_length / channel_uses < 0.6


@pytest.mark.parametrize(
    ("sizes", "reason"),
    [
        ({"pilot_length": 900}, "leaves 896 for the pilot"),
        ({"spreading": 13, "code_length": 512}, "leaves no pilot"),
        ({"channel_uses": 50}, "leaves no pilot"),
        ({"pilot_length": 3200}, "none of 3200 channel uses"),
        ({"code_length": 500}, "power of 2"),
        ({"code_length": 64}, "must carry 96 bits"),
        ({"message_bits": 12, "signature_bits": 12}, "none of 12 bits"),
        ({"signature_bits": 40}, "at most 22"),
        ({"spreading": 2.5}, "whole number"),
        ({"message_bits": 10**6}, "must carry"),
    ],
)
def test_sizes_that_do_not_add_up_are_refused(sizes, reason):
    with pytest.raises(InputError, match=reason):
        CodedScheme(**sizes)
