"""`duplicate`: this part of the packets is sent twice. The copy takes its time on the link."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings

NEEDS = Need.WHOLE_PACKETS


def impairment(settings: Settings, rng: Random) -> Impairment:
    def copy(fate: Fate) -> None:
        fate.copies += rng.random() < settings["duplicate"]

    return copy
