"""The two commands. Each imports its work only once the config is composed, so `--help` and typos answer fast."""

import sys

from cadtorch._cli.config.overrides import experiment_in
from cadtorch._cli.run.launch import Job, launch, plain_errors


def _evaluate(job: Job) -> None:
    from cadtorch._cli.run.evaluation import run

    run(job)


def _train(job: Job) -> None:
    from cadtorch._cli.run.training import run

    run(job)


def evaluate() -> None:
    launch("evaluate", _evaluate)


def train() -> None:
    """An experiment with `train_minutes` trains several detectors and then compares them, which `evaluate` does."""
    with plain_errors({}):
        compares = experiment_in(sys.argv[1:]).get("train_minutes") is not None
    if compares:
        evaluate()
    else:
        launch("train", _train)
