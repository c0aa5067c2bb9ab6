"""`loss`: each packet is lost with one probability."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Settings


def impairment(settings: Settings, rng: Random) -> Impairment:
    def lose(fate: Fate) -> None:
        fate.lost |= rng.random() < settings["loss"]

    return lose
