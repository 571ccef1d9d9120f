"""The key `compile`: which runs compile, and that they say so."""

import pytest

from cadtorch import CAD, MLLocal
from cadtorch._cli.factories.compiling import compile_trials
from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.plan import Sampling, simulated_point
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.scenarios import urban


def compiled_in(setting, scenes):
    trials = [Trial(name=kind.__name__, label=kind.__name__, detector=kind()) for kind in (CAD, MLLocal)]
    said = []
    compile_trials(setting, [simulated_point(trials, urban(), Sampling(scenes=scenes))], said.append)
    return [trial.label for trial in trials if trial.detector.compile_options is not None], said


@pytest.mark.parametrize(("setting", "scenes"), [("auto", 500), ("auto", None), (False, 10**6), ("false", 10**6)])
def test_a_default_run_never_waits_for_a_compiler(setting, scenes):
    assert compiled_in(setting, scenes) == ([], [])


@pytest.mark.parametrize(("setting", "scenes"), [("auto", 8000), (True, 1)])
def test_a_long_run_compiles_and_announces_the_wait(setting, scenes):
    labels, said = compiled_in(setting, scenes)
    assert "CAD" in labels and len(said) == 1 and "compile=false" in said[0]


def test_another_value_is_refused():
    with pytest.raises(InputError, match="compile cannot be 'yes'"):
        compiled_in("yes", 1)
