import numpy as np
import pytest

from helpers import SMALL


@pytest.mark.slow
def test_a_rate_is_met_on_simulated_scenes_and_on_their_file_without_reading_its_labels(cli):
    file, bare = cli.folder / "scenes.npz", cli.folder / "bare.npz"
    keys = ["false_alarm=0.3", "detector.iterations=4"]
    simulated = cli.evaluate(*SMALL, "scenes=32", *keys, f"export={file}")[0]
    np.savez(bare, **{name: value for name, value in np.load(file).items() if name != "active"})
    labelled, unlabelled = (cli.evaluate(f"data={each}", *keys)[0] for each in (file, bare))
    assert [simulated["p_false_alarm"], labelled["p_false_alarm"]] == pytest.approx([0.3, 0.3], abs=0.05)
    assert (unlabelled["threshold"], unlabelled["threshold_rule"]) == (labelled["threshold"], "false_alarm")


@pytest.mark.parametrize(
    ("key", "message"),
    [("top_k=3", "not both"), ("detector=genie", "told the truth"), ("scenario=unsourced", "unsourced access")],
)
def test_where_a_rate_cannot_apply_it_is_refused(cli, key, message):
    assert message in cli.error("false_alarm=0.01", key)
