"""The pages of what fairbed reads from other programs, from the readers' docstrings and words."""

import inspect
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from fairbed.scenario.sizes import files
from fairbed.scenario.tc import filters, netem, police, qdiscs, script, shapers
from fairbed.scenario.traces import cells, columns, dates, json_rows, layout, mahimahi, table
from fairbed.scenario.traces.formats import FORMATS
from fairbed.scenario.traces.programs import (
    iperf3,
    iperf3_intervals,
    iperf3_text,
    irtt,
    ping,
    radios,
)
from reference_pages.markdown import code, prose

_FORMATS = {
    "Tables": [layout],
    "Numbers": [cells],
    "Dates and times": [dates],
    "Logs in tables": [table, columns],
    "Tables in JSON": [json_rows],
    "A station's rates": [radios],
    "Mahimahi": [mahimahi],
    "iperf3": [iperf3, iperf3_text, iperf3_intervals],
    "ping": [ping],
    "irtt": [irtt],
    "Sizes of transfers": [files],
}


def _about(reader: object) -> str:
    """Its docstring, whose first line joins the paragraph after it."""
    return re.sub(r"\A(.*)\n\n(?! |Departures:)", r"\1 ", prose(reader.__doc__))


def formats() -> Iterator[str]:
    if missing := {inspect.getmodule(read) for _, read in FORMATS} - {*chain(*_FORMATS.values())}:
        raise LookupError(f"give these formats a heading: {missing}")
    yield "# Formats of logs and tables"
    yield (
        "These are the rules by which fairbed reads [logs](logs.md), "
        "[lists of subscribers](../how-to/router.md) and [sizes](scenarios.md#workloads)."
    )
    for heading, modules in _FORMATS.items():
        yield from (f"## {heading}", *(_about(module) for module in modules))


def _words(known: Iterable[str], refused: Iterable[str] = ()) -> str:
    lacking = sorted(refused)
    text = f"Its words are {', '.join(map(code, sorted({*known} - {*lacking})))}."
    return text + f" It refuses {', '.join(map(code, lacking))}." * bool(lacking)


def _qdiscs_words(name: str) -> str:
    known = getattr(qdiscs, f"_{name.upper()}")
    if name == "cake":  # its reader has no table of what each word does
        return _words(known, ["autorate-ingress"])
    return _words(known, (word for word, (_, given) in known.items() if given is qdiscs._lacking))


def tc_words() -> Iterator[str]:
    yield "# The words of tc"
    yield (
        "This page says how each part of [a line for tc](tc.md) is read, and where the result "
        "departs from Linux. A word that can have no effect in a testbed is accepted with a note."
    )
    yield from ("## Scripts and output", _about(script))
    yield from ("## netem", _about(netem), _words(netem.OPTIONS))
    yield from ("## Shapers", _about(shapers))
    yield from ("### tbf", _about(shapers.read_tbf), _words(chain(*shapers._TBFS), ["mpu"]))
    yield from ("### htb", _about(shapers.read_classes))
    yield _words(chain(*shapers._HTBS), ["mpu"])
    yield from ("## Filters", _about(filters))
    yield from ("## Policers", _about(police))
    yield f"A policer is refused if it has any of {', '.join(map(code, police._NOT_MODELLED))}."
    yield from ("## Schemes", _about(qdiscs))
    for name, read in qdiscs.QDISCS.items():
        yield from (f"### {name}", _about(read), _qdiscs_words(name))
