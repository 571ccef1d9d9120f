"""Detectors keep their scores and bytes away from their defaults. Never regenerate data/release_0_2."""

import json
import runpy
from pathlib import Path

import pytest

from helpers import ROOT

RECORD = json.loads((ROOT / "tests" / "data" / "release_0_2" / "settings.json").read_text())
outcome = runpy.run_path(Path(__file__).with_name("settings.py"))["outcome"]


@pytest.mark.parametrize("case", RECORD)
def test_the_released_scores_and_bytes(case):
    assert outcome(case) == pytest.approx(RECORD[case], rel=2e-3, abs=1e-4)
