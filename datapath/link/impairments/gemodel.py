"""`gemodel`: loss by a Gilbert-Elliott chain, which steps once for each packet, as in netem."""

from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings

NEEDS = Need.SINGLE_PACKETS


def impairment(settings: Settings, rng: Random) -> Impairment:
    to_bad, to_good, bad_loss, good_loss = settings["gemodel"]
    is_bad = False

    def lose(fate: Fate) -> None:
        nonlocal is_bad
        fate.lost |= rng.random() < (bad_loss if is_bad else good_loss)
        is_bad ^= rng.random() < (to_good if is_bad else to_bad)

    return lose
