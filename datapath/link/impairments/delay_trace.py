"""`delay_trace`: the delay follows a log. The link's own delay is that log's mean."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Settings
from fairbed.datapath.link.trace import Steps


def impairment(settings: Settings, rng: Random) -> Impairment:
    delays: Steps = settings["delay_trace"]

    def follow(fate: Fate) -> None:
        fate.extra_s += delays.at(fate.time_s) - delays.mean

    return follow
