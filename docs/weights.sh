#!/bin/sh
# Trains the shipped weights. Each is the last.safetensors of outputs/nothing, association, gains, unrolled or transformer.
set -e
train() { out=$1; shift; python train.py "$@" out=outputs/$out; }
from() { echo detector.checkpoint=outputs/$1/last.safetensors; }
calibrate="scenario=wide scenario.shares.urban=0.5 trainer.max_steps=1 trainer.learning_rate=1e-6"

train start scenario=mixture seed=1000 trainer.max_steps=8000
train wide $(from start) scenario=wide seed=1100 trainer.max_steps=6000 trainer.learning_rate=0.007
train nothing $(from wide) $calibrate seed=1101 scenario.plain=0.15 scenario.shares.uniform=0.08 trainer.calibration_scenes=5000

train a $(from nothing) scenario=wide seed=1103 detector.knows=association scenario.shares.urban=0.8 \
    trainer.max_steps=8000 trainer.learning_rate=0.005
train association $(from a) $calibrate seed=1105 scenario.plain=0.3 trainer.calibration_scenes=1500

train g $(from nothing) scenario=wide seed=1102 detector.knows=gains detector.rounds=3 scenario.shares.urban=0.6 \
    scenario.shares.flat=0.2 trainer.max_steps=7000 trainer.learning_rate=0.005
train gains $(from g) $calibrate seed=1104 scenario.plain=0.3 trainer.calibration_scenes=1500

train unrolled detector=unrolled detector.iterations=20 scenario=mixture seed=1106 'scenario.pilot_length=[12,32]' \
    scenario.shares.flat=0.12 scenario.shares.near_far=0.2 scenario.shares.wide_range=0.2 scenario.shares.uniform=0.08 \
    trainer.max_steps=1500 trainer.learning_rate=0.02 trainer.gradient_clip=1

train transformer scenario=transformer_cell seed=100 detector=transformer detector.whitened=true detector.layers=3 \
    detector.width=76 detector.heads=1 trainer.scenes_per_step=64 trainer.gradient_clip=1 trainer.learning_rate=0.003 \
    trainer.max_steps=10000
