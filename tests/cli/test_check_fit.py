import numpy as np
import pytest

from helpers import small


@pytest.mark.slow
def test_a_file_is_checked_unless_that_is_turned_off(cli):
    observation = small(aps=1).sample(2).observation
    np.savez("capture.npz", y=observation.y.numpy().conj(), pilots=observation.pilots, noise_power=1.0)
    (row,) = cli.evaluate("data=capture.npz", "detector.iterations=3", "check_fit=true")
    warning, used, *_ = row["warnings"]
    assert "add conjugate=true" in used
    assert warning.startswith("Warning: ") and "conjugate" in warning
    assert cli.printed.count(warning) == 1
    assert f"of the {row['detections']} detections of cad are false" in cli.printed
    (row,) = cli.evaluate("data=capture.npz", "check_fit=false")
    assert row["warnings"] == [] and "estimated_false_alarm" not in row
