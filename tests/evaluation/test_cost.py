"""The columns `flops` and `parameters`, against closed forms."""

import math

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import cadtorch
from cadtorch._tools.evaluation.flops import flops_of

from helpers import SMALL, small

REAL, COMPLEX = torch.ones(6, 5), torch.ones(6, 5, dtype=torch.complex64)
SQUARE = torch.eye(6, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: REAL @ REAL.T, 2 * 6 * 5 * 6),
        (lambda: COMPLEX @ COMPLEX.mH, 8 * 6 * 5 * 6),
        (lambda: (REAL * REAL + 1).exp().sum(), 4 * 30),
        (lambda: (COMPLEX * COMPLEX, COMPLEX + COMPLEX, 2 * COMPLEX), (6 + 2 + 2) * 30),
        (lambda: torch.linalg.cholesky(SQUARE), 4 * 6**3 / 3),
        (lambda: torch.linalg.solve_triangular(SQUARE, COMPLEX, upper=False), 4 * 6 * 6 * 5),
        (lambda: torch.fft.fft(COMPLEX, 8), 6 * 5 * 8 * math.log2(8)),
        (lambda: (REAL > 0, REAL.clone(), REAL.long() * 2, torch.cat([REAL, REAL])), 0),
    ],
)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_operators_have_their_textbook_counts(call, expected, mode):
    with mode():
        assert flops_of(call) == expected


def test_an_iteration_of_cad_has_its_closed_form():
    """At each AP, three products with the table of N outer products, and the inverse with P R and its Gram matrix."""
    aps, devices, length, antennas = 5, 300, 16, 6
    scenario = small(devices=devices, pilot_length=length)
    few, many = cadtorch.compare({each: cadtorch.CAD(iterations=each) for each in (2, 7)}, scenario, 3).rows
    expected = aps * (3 * 2 * devices * length**2 + 4 * length**3 + 12 * length**2 * antennas)
    assert expected < (many["flops"] - few["flops"]) / 5 < 1.1 * expected  # the rest is some dozens for each device
    counts = []
    for iterations in (2, 7):
        with FlopCounterMode(display=False) as counter:
            cadtorch.CAD(iterations=iterations)(scenario.sample(1).observation)
        counts.append(counter.get_total_flops())
    assert (counts[1] - counts[0]) / 5 == pytest.approx(expected, rel=0.03)


class Matched(cadtorch.Detector):
    needs_signals = True

    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(6, 1)
        self.turn = torch.nn.Parameter(torch.ones(2, dtype=torch.complex64))

    def detect(self, observation, links):
        yield cadtorch.Estimate(self.head((observation.pilots.mH @ observation.y).real).squeeze(-1))


def test_a_users_detector_has_both_columns_whatever_the_batches():
    rows = [
        cadtorch.compare(Matched(), small(devices=400, pilot_length=60), 3, batch_size=each).rows[0] for each in (1, 3)
    ]
    products = 5 * 400 * (8 * 60 * 6 + 2 * 6)
    assert products < rows[0]["flops"] == rows[1]["flops"] < 1.1 * products
    assert rows[0]["parameters"] == 6 + 1 + 2 * 2


def test_the_cost_reaches_the_latex_table(cli):
    classical, learned = cli.evaluate(*SMALL, "detectors=[cad,unrolled]", "scenes=2")
    assert (classical["parameters"], learned["parameters"]) == (
        0,
        sum(map(torch.numel, cadtorch.Unrolled().parameters())),
    )
    table = (cli.out / "results.tex").read_text()
    assert r"& Weights & MFLOP & kB \\" in table
    assert rf"& ${learned['parameters']}$ & ${learned['flops'] / 1e6:.3g}$ & $57.6$ \\" in table
