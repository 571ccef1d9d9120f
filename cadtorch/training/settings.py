"""How to train."""

from dataclasses import dataclass

from cadtorch._core.errors import check_choice, check_count, check_number
from cadtorch.training.pilots import CONSTRAINTS

_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.7


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """
    Args:
        max_steps: optimiser steps.
        scenes_per_step: on each rank.
        learning_rate: the peak. It rises over 30 steps, and falls to 0 over the last 70 % of the run.
        gradient_clip: the largest norm of a step's gradient.
        devices: processes, or GPUs, on one node; more than one runs DDP. torchrun and srun bring their own count.
        validate_every: steps between validations, at which checkpoints are written too.
        validation_scenes: how many.
        calibration_scenes: after the last step, fit `UnrolledNet`'s calibration on this many more training scenes.
        learn_pilots: train the pilots too, each at a fixed `power`, which true means, or with `unit_modulus`.
        spread_pilots: with `learn_pilots`, first spread the pilots apart, and then move them only gently.
        seed: for the first weights and the training scenes, in place of the run's.
    """

    max_steps: int = 1200
    scenes_per_step: int = 1
    learning_rate: float = 0.01
    gradient_clip: float = 0.3
    devices: int = 1
    validate_every: int = 200
    validation_scenes: int = 64
    calibration_scenes: int = 0
    learn_pilots: bool | str = False
    spread_pilots: bool = True
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_steps", "scenes_per_step", "devices", "validate_every", "validation_scenes"):
            check_count(f"trainer.{name}", getattr(self, name))
        check_count("trainer.calibration_scenes", self.calibration_scenes, 0)
        if isinstance(self.learn_pilots, str):
            check_choice("trainer.learn_pilots", self.learn_pilots, CONSTRAINTS)
        for name in ("learning_rate", "gradient_clip"):
            check_number(f"trainer.{name}", getattr(self, name), 0, above=True)

    def rate_at(self, step: int) -> float:
        rising, falling = (step + 1) / min(_WARM_UP_STEPS, self.max_steps), (1 - step / self.max_steps) / _DECAY_SHARE
        return self.learning_rate * min(1, rising, falling)
