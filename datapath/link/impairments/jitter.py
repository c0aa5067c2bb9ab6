"""`jitter`: the delay varies, by a `distribution` of that scale. The shapes are netem's."""

from collections.abc import Callable
from random import Random

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings

NEEDS = Need.SINGLE_PACKETS  # each packet has a delay of its own
_CUT_OFF = 4.0


def _normal(rng: Random) -> float:
    return min(max(rng.gauss(), -_CUT_OFF), _CUT_OFF)


def _pareto(rng: Random) -> float:
    return min(4 / 3 * (rng.paretovariate(3) - 1.5), _CUT_OFF)


DISTRIBUTIONS: dict[str, Callable[[Random], float]] = {
    "uniform": lambda rng: rng.uniform(-1.0, 1.0),
    "normal": _normal,
    "pareto": _pareto,
    "paretonormal": lambda rng: _normal(rng) / 4 + 3 * _pareto(rng) / 4,
}


def impairment(settings: Settings, rng: Random) -> Impairment:
    draw = DISTRIBUTIONS[settings.get("distribution") or "uniform"]

    def vary(fate: Fate) -> None:
        fate.extra_s += settings["jitter"] * draw(rng)
        fate.keeps_order &= not settings.get("jitter_reorders")

    return vary
