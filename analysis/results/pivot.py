"""Views a result with a swept key's values in the place of its schemes, or the other way round."""

import contextlib
from collections.abc import Sequence
from typing import TypeVar

from fairbed.analysis.results.differences import scheme_named
from fairbed.analysis.results.result import SavedResult
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

AnyResult = TypeVar("AnyResult", bound=SavedResult)
SCHEME = "scheme"
AGAINST, OTHER = "against", "the other"


def _schemes(result: SavedResult) -> list[str]:
    return [*result.scenario.get("schemes", ()), *(run.scheme for run in result.runs)]


def swept_key_of(result: SavedResult, name: str) -> str | None:
    """Return the swept key of which the name is a value, unless it is a scheme's name."""
    with contextlib.suppress(InputError):
        scheme_named(name, _schemes(result))
        return None
    sweep: dict[str, list[object]] = result.scenario.get("sweep") or {}
    wanted = name.strip().lower()
    keys = [key for key, values in sweep.items() if wanted in (str(x).lower() for x in values)]
    if len(keys) > 1:
        raise InputError(f'"{name}" is a value of {" and ".join(keys)}; choose one with --by')
    return keys[0] if keys else None


def pivoted(result: AnyResult, by: str, *wanted: str) -> AnyResult:
    """Its runs have that key's values for schemes, and their own schemes in their points."""
    sweep = dict(result.scenario.get("sweep") or {})
    key = next((each for each in sweep if each.lower() == by.strip().lower()), None)
    if key is None:
        raise InputError(f'the result has no swept key "{by}"; {suggest(by, sweep)}')
    labels = [*map(str, sweep.pop(key))]
    for value in (x for x in wanted if x.strip().lower() not in map(str.lower, labels)):
        raise InputError(f'{key} was never "{value}"; {suggest(value, labels)}')
    schemes = result.scenario.get("schemes", ())
    if len(schemes) > 1:
        sweep[SCHEME] = schemes
    runs = [
        run.model_copy(
            update={
                "scheme": str(run.point[key]),
                "point": {name: {**run.point, SCHEME: run.scheme}[name] for name in sweep},
            }
        )
        for run in result.runs
    ]
    scenario = result.scenario | {"sweep": sweep, "schemes": labels}
    return result.model_copy(update={"scenario": scenario, "runs": runs})


def against_each(result: AnyResult, a: str, others: Sequence[str]) -> AnyResult:
    """Its schemes are `a` and `OTHER`, and its swept key `AGAINST` says which other that is."""
    a, *others = (scheme_named(name, _schemes(result)) for name in (a, *others))
    if len({a, *others}) <= len(others):
        raise InputError("name each scheme only once")
    runs = [
        run.model_copy(
            update={
                "scheme": a if run.scheme == a else OTHER,
                "point": {AGAINST: other, **run.point},
            }
        )
        for other in others
        for run in result.runs
        if run.scheme in (a, other)
    ]
    sweep = {AGAINST: others, **(result.scenario.get("sweep") or {})}
    scenario = result.scenario | {"sweep": sweep, "schemes": [a, OTHER]}
    return result.model_copy(update={"scenario": scenario, "runs": runs})
