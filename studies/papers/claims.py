"""Ways to state a paper's claims."""

import math
from dataclasses import replace
from functools import partial
from typing import get_args

from fairbed.studies.study.definition import About, Case, Criterion, Measure


def at_least(low: float, text: str, published: str, measure: Measure) -> Criterion:
    return between(low, math.inf, text, published, measure)


def at_most(high: float, text: str, published: str, measure: Measure) -> Criterion:
    return between(-math.inf, high, text, published, measure)


def near(value: float, tolerance: float, text: str, measure: Measure) -> Criterion:
    return between(value - tolerance, value + tolerance, text, f"{value:g}", measure)


def between(low: float, high: float, text: str, published: str, measure: Measure) -> Criterion:
    return Criterion(text, measure, low=low, high=high, published=published, judges_one_run=True)


def about(whose: About, scheme: str, claim: Criterion, control: str = "") -> Criterion:
    """The control takes the place of `scheme`: by default FIFO, or DRR where that is as unfair."""
    stand_in = control or ("drr" if scheme in ("fifo", "red") else "fifo")
    return replace(claim, about=whose, control={scheme: stand_in})


own, rival, ours = (partial(about, whose) for whose in get_args(About))


def in_any_state(claim: Criterion) -> Criterion:
    """For flows that can settle in several ways, as Vegas and layered flows do."""
    return replace(claim, has_steady_states=True)


def again(case: Case, *schemes: str) -> Case:
    """For a control that has no third scheme to swap in: the other side, in runs of its own."""
    return replace(case, name=f"{case.name}-again", schemes=schemes, seed_offset=1000)
