"""The part of scripts/worst_case.py that needs no run."""

import sys
from pathlib import Path

import optuna

from fairbed import Scenario

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from worst_case import scenario


def test_whatever_the_optimiser_proposes_is_a_sound_scenario():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=1))
    resolved = [Scenario(**scenario(study.ask())).resolved() for _ in range(60)]
    names = {flow["name"] for each in resolved for flow in each["flow"]}
    assert names == {"probe", "one", "more", "back", "udp", "bursts"}
