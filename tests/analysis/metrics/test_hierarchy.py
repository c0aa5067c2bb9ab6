"""Hierarchical max-min: cases worked by hand, and what must hold in any network."""

import math
from dataclasses import replace
from random import Random

import pytest

from fairbed.analysis.metrics.hierarchy import hierarchical_max_min
from fairbed.analysis.metrics.shares import Contender, max_min
from fairbed.datapath.policy import Group

A, B = Group("a"), Group("b")


def flow(path, group=None, **keys):
    return Contender(path, group=group, **keys)


@pytest.mark.parametrize(
    ("claims", "shares"),
    [
        ([*(flow("x", A, demand=d) for d in (1, 4, 5)), flow("x", B, demand=8)], [1, 2, 2, 5]),
        ([flow("x", A, demand=1), flow("x", B), flow("x", B, weight=2)], [1, 3, 6]),
        ([flow("x", Group("c", 3, 2)), flow("x", A), flow("x")], [2, 4, 4]),
        ([flow("x", Group("c", parent=A)), flow("x", A), flow("x", B)], [2.5, 2.5, 5]),
        # What another link denies a flow goes to its own group first.
        ([flow("xy", A), flow("x", A), flow("x", B), flow("y", B)], [1, 4, 5, 1]),
        # A cap holds on each link.
        ([flow("x", Group("c", 1, 1.5)), flow("y", Group("c", 1, 1.5))], [1.5, 1.5]),
        # A multicast session uses a link once.
        ([flow("xy", A, session=1), flow("x", A, session=1), flow("x", B)], [2, 5, 5]),
        ([flow("x", A, cost={"x": 1.5}), flow("x", B)], [4, 4]),
        ([flow("xz", A), flow("x", A)], [0, 10]),
    ],
)
def test_cases_worked_by_hand(claims, shares):
    assert hierarchical_max_min(claims, {"x": 10, "y": 2, "z": 0}) == pytest.approx(shares)


def network(rng):
    capacity = {link: rng.uniform(1, 20) for link in range(rng.randint(1, 5))}
    groups = [None]
    for name in "abcde":
        cap = rng.choice((None, None, rng.uniform(1, 8)))
        groups.append(Group(name, rng.choice((1, 2, 5)), cap, rng.choice(groups)))
    claims = [
        flow(
            rng.sample(sorted(capacity), rng.randint(1, len(capacity))),
            rng.choice(groups),
            weight=rng.choice((1, 3)),
            demand=rng.choice((math.inf, rng.uniform(0, 4))),
        )
        for _ in range(rng.randint(1, 12))
    ]
    return claims, capacity


def test_no_link_or_cap_is_exceeded_and_one_holds_back_each_flow_that_wants_more():
    for seed in range(300):
        claims, capacity = network(Random(seed))
        rates, room, limits = hierarchical_max_min(claims, capacity), {}, []
        for claim, rate in zip(claims, rates, strict=True):
            caps = [x for x in (claim.group.lineage() if claim.group else ()) if x.rate_bps]
            limits.append([(link, cap) for link in claim.path for cap in (None, *caps)])
            for link, cap in limits[-1]:
                whole = cap.rate_bps if cap else capacity[link]
                room[link, cap] = room.get((link, cap), whole) - rate
        assert min(room.values()) > -1e-6, seed
        for claim, rate, own in zip(claims, rates, limits, strict=True):
            assert min(claim.demand - rate, *(room[each] for each in own)) < 1e-6, seed


def test_a_group_for_each_flow_gives_plain_max_min():
    for seed in range(200):
        claims, capacity = network(Random(seed))
        alone = [replace(x, group=Group(str(n), x.weight)) for n, x in enumerate(claims)]
        assert hierarchical_max_min(alone, capacity) == pytest.approx(max_min(claims, capacity))
