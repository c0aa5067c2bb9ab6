"""`jitter`: the delay varies, by a `distribution` of that scale. The shapes are netem's."""

import math
from collections.abc import Callable
from random import Random
from statistics import NormalDist

from fairbed.datapath.link.impairments import Fate, Impairment, Need, Settings

NEEDS = Need.SINGLE_PACKETS  # each packet has a delay of its own
_CUT_OFF = 4.0
_NORMAL = NormalDist()


def _normal(part: float) -> float:
    return min(max(_NORMAL.inv_cdf(max(part, 1e-9)), -_CUT_OFF), _CUT_OFF)


def _pareto(part: float) -> float:
    return min(4 / 3 * (math.pow(1 - part, -1 / 3) - 1.5), _CUT_OFF)


# Each gives the value that this part of all draws lies below.
DISTRIBUTIONS: dict[str, Callable[[float], float]] = {
    "uniform": lambda part: 2 * part - 1,
    "normal": _normal,
    "pareto": _pareto,
    "paretonormal": lambda part: _normal(part) / 4 + 3 * _pareto(part) / 4,
}


def impairment(settings: Settings, rng: Random) -> Impairment:
    draw = DISTRIBUTIONS[settings.get("distribution") or "uniform"]

    def vary(fate: Fate) -> None:
        fate.extra_s += settings["jitter"] * draw(rng.random())
        fate.keeps_order &= not settings.get("jitter_reorders")

    return vary
