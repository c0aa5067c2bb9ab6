"""What a study consists of: cases to run, criteria to judge the runs by, and plots."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from fairbed.analysis.report.style import Chart, Palette
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.datapath.units import parse_time
from fairbed.scenario.reading.document import BUNDLED, Document, Tables, read_document
from fairbed.studies.study.data import Data

# One repeat's figure, or one for each of several independent parts of it. None is not measured.
Measure = Callable[[Data], float | Sequence[float | None] | None]
Plot = Callable[[Data, Palette], Chart]
About = Literal["own", "rival", "ours"]  # a paper's scheme, another in it, or a question of ours
# A quick run's length, by the scenario's own: short enough for 25 minutes in all on two cores.
_QUICK_S = {5: 5, 10: 4, 16: 6, 20: 8, 28: 10, 30: 6, 40: 8, 60: 20, 100: 20, 120: 20, 150: 20}


@dataclass(frozen=True)
class Case:
    """A scenario under some schemes. Studies that name the same case share its runs."""

    name: str  # also of its folder
    scenario: str | Document  # a name is that of a file in scenario/bundled/papers
    schemes: tuple[str, ...]
    changes: Tables = field(default_factory=dict)  # by dotted key
    # By dotted key, what gives a trace's text, with its times multiplied by a factor.
    traces: Mapping[str, Callable[[float], str]] = field(default_factory=dict)
    seed_offset: int = 0  # for a control, which repeats another case with other luck
    runs_programs: bool = False  # a user's, whose failure ends only this case
    is_shortened: bool = False

    def changed(self, changes: Tables) -> "Case":
        """Return the same case with further keys changed."""
        return replace(self, changes={**self.changes, **changes})

    def document(self) -> tuple[Document, float]:
        """Return the scenario to run, and the factor by which its times were shortened."""
        source = self.scenario
        if isinstance(source, str):
            source = read_document(BUNDLED / "papers" / f"{source}.toml")
        document = source.edit(self.changes)
        if not self.is_shortened:
            return document, 1.0
        duration_s = parse_time(document.tables["duration"])
        factor = _QUICK_S.get(round(duration_s), min(duration_s, 20)) / duration_s
        return _shortened(document, factor), factor


@dataclass(frozen=True)
class Criterion:
    """A figure, and the range in which it must lie.

    With `references`, the range is for the figure less a reference's of the same repeat. Of
    several references, the one with the highest mean counts.

    `control` swaps schemes or cases for some that lack the mechanism. The criterion then holds
    only if the control differs, since otherwise the range shows nothing.

    With `has_steady_states`, the flows can settle in several ways, of which a few runs may show
    only one. A verdict then needs many runs, and none of them may contradict it.
    """

    text: str
    measure: Measure
    low: float = -math.inf
    high: float = math.inf
    references: Mapping[str, Measure] = field(default_factory=dict)
    relative_margin: float = 0.0  # widens the range to ± this part of the reference's mean
    confidence: float = 0.95
    control: Mapping[str, str] = field(default_factory=dict)
    judges_one_run: bool = False  # by a jackknife, which needs a figure that `Data.mean` gives
    has_steady_states: bool = False
    about: About = "ours"
    published: str = ""  # what the source says of the figure

    def allowed(self) -> str:
        """Return the range in words."""
        if self.high == math.inf:
            return f"at least {self.low:.3g}"
        if self.low == -math.inf:
            return f"at most {self.high:.3g}"
        return f"{self.low:.3g} to {self.high:.3g}"


@dataclass(frozen=True)
class Study:
    name: str  # such as tuf/9a; its plots' files begin with tuf-9a
    title: str
    cases: Sequence[Case]
    criteria: Sequence[Criterion] = ()
    plots: Sequence[Plot] = ()
    assumed: str = ""  # what the source does not give, and what was thinned or scaled
    obstacle: str = ""  # why it cannot be run on this kernel, if so


def cases_of(studies: Sequence[Study]) -> list[Case]:
    """Return the studies' cases, each of them once."""
    cases: dict[str, Case] = {}
    for case in (case for study in studies for case in study.cases):
        if cases.setdefault(case.name, case) != case:
            raise InputError(f'two different cases are called "{case.name}"; rename one of them')
    return [*cases.values()]


def narrowed(
    studies: Sequence[Study], names: Sequence[str], also: Collection[str] = ()
) -> list[Study]:
    """Keep what `--case` names, and the cases in `also`.

    A name is the last part of a study's, or a case's unless that shows nothing without a reference.
    """
    wanted = {name.lower() for name in names}
    separable = [x for x in studies if not any(each.references for each in x.criteria)]
    known = {case.name.lower() for case in cases_of(separable)}
    known |= {study.name.rpartition("/")[2].lower() for study in studies}
    for name in sorted(wanted - known):
        raise InputError(f'there is no case "{name}" here; {suggest(name, known)}')
    kept = []
    for study in studies:
        if not wanted or study.name.rpartition("/")[2].lower() in wanted:
            kept.append(study)
        elif cases := [x for x in study.cases if x.name.lower() in wanted or x.name in also]:
            kept.append(replace(study, cases=cases))
    return kept


def _shortened(document: Document, factor: float) -> Document:
    """Return the scenario with every moment, and RLM's timers, brought forward alike."""

    def sooner(value: object) -> object:
        if isinstance(value, list):
            return [sooner(each) for each in value]
        return f"{parse_time(value) * factor:.6g}s"

    tables = document.tables
    changes = {key: sooner(tables[key]) for key in tables.keys() & {"duration", "warmup"}}
    for index, flow in enumerate(tables["flow"]):
        timed = flow.keys() & {"start", "stop", "active", "join_timer"}
        changes |= {f"flow.{index}.{key}": sooner(flow[key]) for key in timed}
    for index, link in enumerate(tables.get("link", ())):
        for number, step in enumerate(link.get("schedule", ())):
            changes[f"link.{index}.schedule.{number}.at"] = sooner(step["at"])
    return document.edit(changes)
