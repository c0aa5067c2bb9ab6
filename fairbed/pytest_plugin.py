"""Fixtures for integration tests. pytest loads this at every start, so it imports nothing more."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from fairbed import Outcome, Result, Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("fairbed").addoption(
        "--fairbed-require",
        action="store_true",
        help="fail, rather than skip, tests that need a testbed where none can run",
    )


@pytest.fixture(scope="session")
def fairbed_available(request: pytest.FixtureRequest) -> None:
    """Skips the test, with the reason, unless this machine and user can run testbeds."""
    from fairbed.experiments.prerequisites import obstacle

    if reason := obstacle():
        if request.config.getoption("--fairbed-require"):
            pytest.fail(f"fairbed cannot run here: {reason}", pytrace=False)
        pytest.skip(f"fairbed cannot run here: {reason}")


@pytest.fixture
def fairbed_testbed(fairbed_available: None) -> Iterator[Callable[..., "Testbed"]]:
    """Takes `fairbed.Testbed`'s arguments and returns one that is up until the test ends."""
    from fairbed import Testbed

    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Testbed(*arguments, **options))


@pytest.fixture
def fairbed_run(fairbed_available: None) -> Callable[..., "Result"]:
    """`fairbed.run`, which also fails the test if a run is unfaithful."""
    import fairbed

    def run(*arguments: Any, **options: Any) -> "Result":
        result = fairbed.run(*arguments, **options)
        _require_faithful(result)
        return result

    return run


@pytest.fixture
def fairbed_under(fairbed_available: None) -> Callable[..., "Outcome"]:
    """`fairbed.under`, which also fails the test if the run is unfaithful."""
    import fairbed

    def under(*arguments: Any, **options: Any) -> "Outcome":
        outcome = fairbed.under(*arguments, **options)
        _require_faithful(outcome.result)
        return outcome

    return under


def _require_faithful(result: "Result") -> None:
    for each in result.runs:
        if not each.fidelity.ok:
            pytest.fail(f"unfaithful run of {each.scheme}: {'; '.join(each.fidelity.reasons)}")
