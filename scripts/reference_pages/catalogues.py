"""The pages of what fairbed brings: scenarios, schemes, checks and cases."""

import inspect
import re
import tomllib
from collections.abc import Iterator

from fairbed.analysis.fidelity.verdict import CHECKS
from fairbed.scenario.presets import PRESETS
from fairbed.scenario.reading.document import bundled
from fairbed.scenario.schemes import BUILT_IN, find_scheme
from fairbed.scenario.sizes.bundled import BUNDLED_SIZES, SOURCES
from fairbed.studies.assessment.cases import CASES
from reference_pages.markdown import code, prose, table


def bundle() -> Iterator[str]:
    yield from ("# Bundled scenarios and presets", "## Scenarios")
    yield "Run one by its name, as in `fairbed run flood`. Their files are in `scenario/bundled/`."
    about = {name: tomllib.loads(x.read_text())["description"] for name, x in bundled().items()}
    yield table(["Name", "What it shows"], ([code(name), text] for name, text in about.items()))
    yield from (
        "## Named networks",
        "These presets work with `fairbed under`, and as `preset` on a link.",
    )
    rows = ([code(name), x.down, x.up, f"{x.rtt_ms} ms", x.source] for name, x in PRESETS.items())
    yield table(["Name", "Down", "Up", "Round trip", "Source"], rows)
    yield from ("## Sizes of transfers", "These work as `sizes` in a `short` flow.")
    sizes = (
        [code(name), f"{BUNDLED_SIZES[name].mean / 1000:,.0f} kB", source]
        for name, (*_, source) in SOURCES.items()
    )
    yield table(["Name", "Mean", "Source"], sizes)


def parameters() -> Iterator[str]:
    yield "# Scheme parameters"
    yield (
        "Set them under `[scheme.NAME]`, or with `--set scheme.NAME.KEY=VALUE`. A default of "
        "`auto` follows the link. [The schemes](../explanation/schemes.md) explains each one."
    )
    for scheme in map(find_scheme, BUILT_IN):
        yield from (f"## {scheme.name}", scheme.summary())
        known = scheme.parameters().values()
        if rows := [[code(x.name), code(x.write(x.default)) or "`auto`", x.doc] for x in known]:
            yield table(["Parameter", "Default", "Meaning"], rows)


def departures() -> Iterator[str]:
    yield "# Departures from the publications"
    yield "These are the points in which [a scheme](../explanation/schemes.md) is not as published."
    names: dict[str, str] = {}
    for scheme in map(find_scheme, BUILT_IN):
        discipline = scheme.classes()[-1]
        names.setdefault(inspect.getdoc(inspect.getmodule(discipline)) or "", scheme.name)
    for text, name in names.items():
        if points := text.partition("\nDepartures:\n")[2]:
            yield from (f"## {name}", re.sub(r"\n +", " ", points))


def checks() -> Iterator[str]:
    yield "# Fidelity checks"
    yield "A run is [faithful](../explanation/fidelity.md#fidelity) if it passes all of these."
    for title, of_machine in (("Did the machine keep up?", True), ("Is it possible?", False)):
        own = {n: x for n, x in CHECKS.items() if x.__module__.endswith("machine") == of_machine}
        rows = ([code(name), prose(check.__doc__)] for name, check in own.items())
        yield from (f"## {title}", table(["Check", "Fails when"], rows))


def cases() -> Iterator[str]:
    yield "# The cases of assess"
    yield "[Assess a congestion control](../how-to/assess.md) explains the figures and the bounds."
    rows = []
    for case in CASES:
        bound = f"{case.margin:g} more" if case.limit is None else f"{case.limit:g}"
        quick = "yes" if case.is_quick else "no"
        rows.append([code(case.name), case.section, case.question, case.what, bound, quick])
    yield table(["Case", "RFC 9743", "Question", "Figure", "It may be", "In `--quick`"], rows)
