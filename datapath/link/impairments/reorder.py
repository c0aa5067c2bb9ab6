"""`reorder`: this part of the packets skips the delay, and so overtakes others, as in netem."""

import math
from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings

NEEDS = Need.SINGLE_PACKETS


def impairment(settings: Settings, rng: Random) -> Impairment:
    def hasten(fate: Fate) -> None:
        if rng.random() < settings["reorder"]:
            fate.extra_s, fate.keeps_order = -math.inf, False

    return hasten
