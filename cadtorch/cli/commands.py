"""The two commands. Each imports its work only once the config is composed, so `--help` and typos answer fast."""

import sys

from cadtorch.cli.run.launch import Job, launch


def _evaluate(job: Job) -> None:
    from cadtorch.cli.run.evaluation import run

    run(job)


def _train(job: Job) -> None:
    from cadtorch.cli.run.training import run

    run(job)


def evaluate() -> None:
    launch("evaluate", _evaluate)


def train() -> None:
    if "experiment=learned" in sys.argv:  # it trains several detectors and then compares them, which evaluate does
        evaluate()
    else:
        launch("train", _train)
