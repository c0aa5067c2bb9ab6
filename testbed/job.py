"""What a caller can ask of a supervisor or of a guest, and what these answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fairbed.testbed.planning.plan import Plan


@dataclass(frozen=True)
class Measure:
    plan: Plan
    captures_folder: int | None = None  # a descriptor


@dataclass(frozen=True)
class Reached:
    """How far a run has come."""

    time_s: float


@dataclass(frozen=True)
class Execute:
    argv: Sequence[str]


@dataclass(frozen=True)
class Ended:
    status: int  # as a shell would give it


@dataclass(frozen=True)
class StayUp:
    """Under a name, with no end and no result."""

    plan: Plan
    name: str
    traffic: bool
    detach: bool  # outlive the caller
    scenario: Mapping[str, object]  # to show
    derived: tuple[str, ...]  # keys of that scenario which only follow from others


@dataclass(frozen=True)
class Accompany:
    """Record for as long as the caller's command runs."""

    plan: Plan


@dataclass(frozen=True)
class TryRewriting:
    driver: str
