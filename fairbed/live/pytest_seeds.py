"""Makes each test independent of those before it. The plug-in loads this if a seed is set.

A test gets its own seed, which starts the testbeds' seeds, Python's and numpy's generators and
the guest kernel's. It also waits for a fixed phase of the guest's clock, unless pytest runs
under `timeout`, whose limit those waits would use up.

The wait is for a whole second, or for a multiple of 320 s if the test uses a fixture of fairbed's.
The date, process IDs and whatever tests share still depend on the tests before.
"""

import contextlib
import gc
import os
import random
import sys
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

from fairbed.datapath.system import linux
from fairbed.datapath.system.clock import IN_GUEST
from fairbed.studies.search.replay import modules_again, program, quoted, replay_line
from fairbed.testbed import seeds
from fairbed.testbed.control import address
from fairbed.testbed.control.journal import FailedTest, FaultTrial, Journal

# Linux rounds a timer of up to 32 s, such as TCP's, to a multiple of 8, 64 or 512 ms, and a testbed
# begins at a multiple of 10 s. This is the least time that is a multiple of them all.
_TIMERS_PERIOD_S = 320


def name_of(nodeid: str) -> str:
    """Leave out the folders, which depend on where pytest was started."""
    path, colons, rest = nodeid.partition("::")
    return f"{path.rpartition('/')[2]}{colons}{rest}"


def _is_under_timeout() -> bool:
    """Say whether the program `timeout` is among this process's ancestors."""
    pid = os.getppid()
    with contextlib.suppress(OSError):  # an ancestor has just ended, or is hidden
        while pid:
            head, _, fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")
            if head.endswith(b" (timeout"):
                return True
            pid = int(fields.split()[1])
    return False


def _restart(seed: int) -> None:
    random.seed(seed)
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed(seed)
    seeds.restart_kernel()


class SeededTests:
    def __init__(self, config: pytest.Config) -> None:
        self.config = config
        self.seed = seeds.of_the_guest()
        self.date = os.environ.get("FAIRBED_DATE")
        self.journal, self.trial = Journal.of_this_process(), FaultTrial.of_this_process()
        self.failed: dict[str, None] = {}  # node IDs, in order
        self.aligns_tests = IN_GUEST and not _is_under_timeout()

    def pytest_report_header(self) -> str:
        return f"fairbed: seed {self.seed}"

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        if self.trial and self.trial.is_alone:
            items[:] = [item for item in items if name_of(item.nodeid) == self.trial.test]

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, None, None]:
        """The long wait comes first, so that it counts against no plug-in's limit on a test."""
        uses_testbeds = "fairbed_available" in getattr(item, "fixturenames", ())
        # A testbed that tests share would run through the whole wait.
        if self.aligns_tests and uses_testbeds and not address.listed():
            gc.collect()
            linux.sleep_until_multiple(_TIMERS_PERIOD_S)
        name = name_of(item.nodeid)
        with seeds.inside(seeds.Scope(seeds.derived(self.seed, name), name)):
            yield

    @pytest.hookimpl(hookwrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any, request: Any) -> Generator[None, None, None]:
        """A fixture that tests share has its own seed, whichever of them asks for it first."""
        if request.scope == "function":
            yield
            return
        name = f"{name_of(request.node.nodeid)} {fixturedef.argname} {request.param_index}"
        seed, state = seeds.derived(self.seed, name), random.getstate()
        with seeds.inside(seeds.Scope(seed, None)):
            _restart(seed)
            yield
        random.setstate(state)

    @pytest.fixture(autouse=True)
    def _fairbed_fresh_start(self) -> None:
        """It comes after the shared fixtures, and before the test's own."""
        if self.aligns_tests:
            linux.sleep_until_multiple(1)
        if scope := seeds.current():
            _restart(scope.seed)

    def _reporting_journal(self) -> Journal | None:
        """Return None in a worker of xdist, whose controller gets the same reports."""
        return None if hasattr(self.config, "workerinput") else self.journal

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        if journal := self._reporting_journal():
            journal.add_start(name_of(nodeid))

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        if journal := self._reporting_journal():
            journal.add_end(name_of(nodeid))

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.failed or report.nodeid in self.failed:
            return
        self.failed[report.nodeid] = None
        if journal := self._reporting_journal():
            crash = getattr(report.longrepr, "reprcrash", None)
            place = f"{self._short(Path(crash.path))}:{crash.lineno}" if crash else ""
            journal.add_failure(FailedTest(name_of(report.nodeid), place))

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        if self.failed:
            terminalreporter.section("fairbed")
        for nodeid in self.failed:
            seed = seeds.derived(self.seed, name_of(nodeid))
            terminalreporter.line(f"{nodeid} failed with the test's seed {seed}. To replay it:")
            terminalreporter.line(f"  {self._replay(nodeid)}")

    def _replay(self, nodeid: str) -> str:
        path, colons, rest = nodeid.partition("::")
        test = f"{self._short(self.config.rootpath / path)}{colons}{rest}"
        # `python -m pytest` also puts the working folder on the path of imports.
        as_module = Path(sys.argv[0]).name == "__main__.py"
        start = [sys.executable, "-m", "pytest"] if as_module else program("pytest")
        argv = [*start, *self._options(), test]
        if IN_GUEST:
            private = ["--private"] if self.journal else []
            return replay_line(self.seed, self.date, argv, *private, *modules_again(os.environ))
        return f"{seeds.SWITCH}={self.seed} {' '.join(map(quoted, argv))}"

    def _options(self) -> Iterator[str]:
        """Yield pytest's arguments without those that chose the tests."""
        words = [str(word) for word in self.config.invocation_params.args]
        for chosen in self.config.option.file_or_dir or ():
            if chosen in words:  # an option's value may be the same word, and then comes earlier
                del words[len(words) - 1 - words[::-1].index(chosen)]
        return (word for word in words if word != "--pyargs")

    def _short(self, path: Path) -> Path:
        folder = self.config.invocation_params.dir
        return path.relative_to(folder) if path.is_relative_to(folder) else path
