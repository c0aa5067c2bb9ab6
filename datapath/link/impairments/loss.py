"""`loss`: the part of all packets that is lost, singly or in runs of `loss_burst` on average."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings
from fairbed.datapath.link.impairments.gemodel import impairment as chain

NEEDS = Need.SINGLE_TCP


def impairment(settings: Settings, rng: Random) -> Impairment:
    loss = settings["loss"]
    if (burst := settings.get("loss_burst")) and loss < 1:
        return chain({"gemodel": (loss / (1 - loss) / burst, 1 / burst, 1.0, 0.0)}, rng)

    def lose(fate: Fate) -> None:
        fate.lost |= rng.random() < loss

    return lose
