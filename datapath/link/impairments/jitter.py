"""`jitter`: the delay varies evenly by up to this much either way."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Settings


def impairment(settings: Settings, rng: Random) -> Impairment:
    def vary(fate: Fate) -> None:
        fate.extra_s += settings["jitter"] * rng.uniform(-1.0, 1.0)

    return vary
