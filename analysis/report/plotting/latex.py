"""A comparison as a LaTeX table, which needs only the package booktabs."""

import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from fairbed.analysis.report.plotting.quantities import measure_of, quantity_of
from fairbed.analysis.report.plotting.wording import Wording, axis_label
from fairbed.analysis.results.differences import CONFIDENCE, NOT_SHOWN, Difference, scheme_named
from fairbed.analysis.results.result import Run
from fairbed.datapath.errors import InputError

_COMMANDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "`": "textasciigrave",
    "µ": "textmu",
    "ß": "ss",
    "ø": "o",
    "Ø": "O",
    "æ": "ae",
    "Æ": "AE",
    "ł": "l",
    "Ł": "L",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_MOST_DECIMALS = 6


def _letter(letter: str) -> str:
    if letter in _COMMANDS:
        return f"\\{_COMMANDS[letter]}{{}}"
    if letter in "#$%&_{}":
        return f"\\{letter}"
    if letter in "[]*":  # at a row's start, they would be part of the command before them
        return f"{{{letter}}}"
    if " " <= letter <= "~":
        return letter
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    return f"(U+{ord(letter):04X})"


def escaped(text: str) -> str:
    """A letter that plain LaTeX cannot set is spelled out by its number."""
    return "".join(map(_letter, text)).replace("--", "-{}-").replace("--", "-{}-")


def _decimals(each: Difference, scale: float) -> int:
    """Return enough for three digits of the larger mean, and two of the smaller one.

    The interval's half gets two digits, and one that excludes 0 enough to be seen to do so.
    """
    means = [abs(x) for x in (each.a, each.b, each.a_at_least, each.b_at_least) if x]
    size = max(means, default=0)
    wanted = [(size, 3), *((x, 2) for x in means if x > 1e-4 * size)]
    if each.low is not None and each.high is not None:
        half = (each.high - each.low) / 2
        wanted += [(half, 2)] if half > 1e-4 * size else []
        wanted += [(min(abs(each.low), abs(each.high)), 1)] if each.verdict != NOT_SHOWN else []
    needed = (digits - 1 - math.floor(math.log10(x * scale)) for x, digits in wanted if x)
    return min(max([0, *needed]), _MOST_DECIMALS)


def _measure(key: str, runs: Sequence[Run]) -> tuple[str, float]:
    """Return a figure's name with its unit, and the factor that gives that unit."""
    quantity = quantity_of(key, runs)
    assert quantity.number
    measure = measure_of(quantity.number)
    owner = quantity.owner.removeprefix("flow.").replace("link.", "link ").replace("group.", "")
    name = ", ".join(filter(None, (measure.words + f" of {owner}" * bool(owner), measure.detail)))
    return axis_label(name, measure.unit), measure.scale


def _numbers(each: Difference, scale: float) -> list[str]:
    """Return the cells of the two means, the difference and its interval."""
    decimals = _decimals(each, scale)

    def written(value: float | None, least: float | None = None) -> str:
        if least is not None:
            return rf"\geq {written(least)}"
        return "" if value is None else f"{value * scale:z.{decimals}f}"

    means = written(each.a, each.a_at_least), written(each.b, each.b_at_least)
    difference, low, high = map(written, (each.difference, each.low, each.high))
    if each.verdict != NOT_SHOWN:
        difference = f"\\mathbf{{{difference}}}"
    return [f"${x}$" if x else "--" for x in (*means, difference, low and f"[{low}, {high}]")]


def _comments(found: Sequence[Difference], counts: Sequence[str]) -> Iterator[str]:
    yield r"This needs \usepackage{booktabs}."
    if len(counts) == 1:
        yield f"Each mean is of {counts[0]} run{'s' * (counts[0] != '1')}, paired by seed."
    else:
        yield "Runs are paired by seed."
    if any(each.left_out for each in found):
        yield "A pair with an unfaithful run or a null is left out."
    if any(each.is_open for each in found):
        yield "Where a mean depends on unfinished transfers, the least that it can be is given."
    if any(each.low is not None for each in found):
        yield (
            f"The intervals hold all together, with {CONFIDENCE:.0%} confidence (Student's t, "
            "Bonferroni's rule)."
        )
        yield "A difference is bold if its interval does not include 0."


def latex_table(
    found: Sequence[Difference], a: str, b: str, runs: Sequence[Run], labels: Mapping[str, str]
) -> str:
    """Return a `tabular`. Its comments say what a caption should.

    It is kept narrow, for a journal's column: in a sweep each figure's name has a row of its own,
    and a column that would say nothing is left out.
    """
    measures = {each.figure: _measure(each.figure, runs) for each in found}
    wording = Wording(labels, runs, [*measures])
    schemes = [run.scheme for run in runs]
    keys = [*found[0].point] if found else []
    counts = [f"{x.pairs}" + f" of {x.pairs + x.left_out}" * bool(x.left_out) for x in found]
    columns = [
        *(("l", wording.swept_axis(key, "")) for key in keys),
        *[("l", "Figure")] * (not keys),
        *(("r", wording.of(scheme_named(name, schemes), name)) for name in (a, b)),
        ("r", "Difference"),
    ]
    has_intervals, has_counts = any(x.low is not None for x in found), len(set(counts)) > 1
    columns += [("c", f"{CONFIDENCE:.0%} interval")] * has_intervals + [("r", "Runs")] * has_counts
    body: list[str] = []
    for key, same in groupby(zip(found, counts, strict=True), lambda pair: pair[0].figure):
        name, scale = escaped(wording.of(key, measures[key][0])), measures[key][1]
        if keys:
            body += [r"\midrule", rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{{name}}} \\"]
        for each, count in same:
            place = [escaped(wording.of(str(x))) for x in each.point.values()] or [name]
            cells = *place, *_numbers(each, scale)[: 3 + has_intervals], *[count] * has_counts
            body.append(" & ".join(cells) + r" \\")
    if wording.axes or wording.unused:
        unused = ", ".join((*wording.axes, *wording.unused))
        raise InputError(f"this table has no place for the label of {unused}")
    lines = [
        *(f"% {text}" for text in _comments(found, [*dict.fromkeys(counts)])),
        rf"\begin{{tabular}}{{@{{}}{''.join(side for side, _ in columns)}@{{}}}}",
        r"\toprule",
        " & ".join(escaped(title) for _, title in columns) + r" \\",
        *[r"\midrule"] * (not keys),
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
