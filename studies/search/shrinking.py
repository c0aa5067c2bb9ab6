"""Takes faults out of a failing schedule for as long as the failure stays the same.

The search shrinks the lowest seed for each line at which a test failed. If pytest crashed, the test
that was running counts as failed. For any other command, the same failure is the same status.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeVar

from fairbed.studies.search.runs import GuestRun, GuestRunner
from fairbed.testbed.control.journal import FailedTest, FaultBlock, FaultTrial

Item = TypeVar("Item")
Kept = tuple[tuple[int, int], ...]  # for each fault, its block's index and its own
_MOST_TRIALS = 300
# Without some fault a test may never end. A trial gets this many times its first run, and more.
_LIMIT_TIMES, _LIMIT_MORE_S = 10, 60.0


def reductions(
    items: tuple[Item, ...],
    first_failing: Callable[[Sequence[tuple[Item, ...]]], tuple[Item, ...] | None],
) -> Iterator[tuple[Item, ...]]:
    """Yield ever shorter selections that still fail, until no single item can go.

    This is delta debugging with complements only (Zeller and Hildebrandt 2002). Late items go
    first, since that leaves the run as it was up to then.
    """
    size = len(items)
    while items:
        starts = reversed(range(0, len(items), size))
        found = first_failing([items[:start] + items[start + size :] for start in starts])
        if found is not None:
            yield (items := found)
            size = max(min(size, len(items) // 2), 1)
        elif size == 1:
            return
        else:
            size = (size + 1) // 2


@dataclass
class ShrunkSchedule:
    """It is true at every moment, so an interrupted search can show it too."""

    test: FailedTest | None  # None if only the command's status tells that it failed
    began: int  # how many faults did in the seed's own run
    blocks: list[FaultBlock]
    trials: int = 0
    repeats: bool | None = None  # whether it fails again when it is written out
    is_minimal: bool = False

    @property
    def left(self) -> int:
        return sum(len(block.faults) for block in self.blocks)


def blocks_of(run: GuestRun, test: FailedTest | None) -> list[FaultBlock]:
    return [block for block in run.blocks if block.test in (None, test and test.name)]


class _OutOfTrials(Exception):
    pass


class Shrinker:
    def __init__(
        self, runner: GuestRunner, seed: int, run: GuestRun, test: FailedTest | None
    ) -> None:
        self.runner, self.seed, self.run, self.test = runner, seed, run, test
        self.blocks = blocks_of(run, test)
        self.all = tuple((n, k) for n, x in enumerate(self.blocks) for k in range(len(x.faults)))
        self.schedule = ShrunkSchedule(test, len(self.all), self.blocks)
        self.is_alone = test is not None
        self.passed: set[Kept] = set()

    def shrink(self, pool: Executor, jobs: int) -> None:
        """The outcome is the same for any number of jobs."""
        repeats = self._fails(self.all)
        if not repeats and self.is_alone:  # it needs what the tests before it have done
            self.is_alone = False
            repeats = self._fails(self.all)
        self.schedule.repeats = repeats
        if not repeats:
            return
        with contextlib.suppress(_OutOfTrials):
            for kept in reductions(self.all, lambda each: self._first_failing(each, pool, jobs)):
                self.schedule.blocks = self._blocks(kept)
            self.schedule.is_minimal = True

    def _first_failing(self, candidates: Sequence[Kept], pool: Executor, jobs: int) -> Kept | None:
        new = [each for each in candidates if each not in self.passed]
        for start in range(0, len(new), jobs):
            batch = new[start : start + jobs]
            for kept, fails in zip(batch, list(pool.map(self._fails, batch)), strict=True):
                if self.schedule.trials >= _MOST_TRIALS:
                    raise _OutOfTrials
                self.schedule.trials += 1
                if fails:
                    return kept
                self.passed.add(kept)
        return None

    def _blocks(self, kept: Kept) -> list[FaultBlock]:
        return [
            replace(block, faults=[block.faults[k] for n, k in kept if n == number])
            for number, block in enumerate(self.blocks)
        ]

    def _fails(self, kept: Kept) -> bool:
        trial = FaultTrial(self.test.name if self.test else None, self.is_alone, self._blocks(kept))
        run = self.runner.run(self.seed, trial, _LIMIT_TIMES * self.run.real_s + _LIMIT_MORE_S)
        run.discard()
        if self.test and self.test not in run.failed_tests:
            return False
        if self.test and self.test.place:
            return True
        return (run.status, run.has_broken_down) == (self.run.status, self.run.has_broken_down)
