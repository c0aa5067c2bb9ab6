"""A comparison as a LaTeX table, which needs only the package booktabs."""

import math
import unicodedata
from collections.abc import Sequence

from fairbed.analysis.report.plotting.quantities import measure_of, quantity_of
from fairbed.analysis.results.differences import CONFIDENCE, NOT_SHOWN, Difference
from fairbed.analysis.results.result import Run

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
    """Return enough for three digits of the means, and two of the interval's half.

    An interval that excludes 0 also gets enough to be seen to do so.
    """
    size = max(abs(each.a or 0), abs(each.b or 0))
    wanted = [(size, 3)]
    if each.low is not None and each.high is not None:
        half = (each.high - each.low) / 2
        wanted += [(half, 2)] if half > 1e-4 * size else []
        wanted += [(min(abs(each.low), abs(each.high)), 1)] if each.verdict != NOT_SHOWN else []
    needed = (digits - 1 - math.floor(math.log10(x * scale)) for x, digits in wanted if x)
    return min(max([0, *needed]), _MOST_DECIMALS)


def _row(each: Difference, runs: Sequence[Run]) -> list[str]:
    quantity = quantity_of(each.figure, runs)
    assert quantity.number
    measure = measure_of(quantity.number)
    owner = quantity.owner.removeprefix("flow.").replace("link.", "link ").replace("group.", "")
    name = ", ".join(filter(None, (measure.words + f" of {owner}" * bool(owner), measure.detail)))
    name = name[:1].upper() + name[1:] + f" ({measure.unit})" * bool(measure.unit)
    decimals = _decimals(each, measure.scale)
    a, b, difference, low, high = (
        "" if value is None else f"{value * measure.scale:z.{decimals}f}"
        for value in (each.a, each.b, each.difference, each.low, each.high)
    )
    if each.verdict != NOT_SHOWN:
        difference = f"\\mathbf{{{difference}}}"
    numbers = [f"${x}$" if x else "--" for x in (a, b, difference, low and f"[{low}, {high}]")]
    pairs = f"{each.pairs} of {each.pairs + each.left_out}" if each.left_out else f"{each.pairs}"
    return [*(escaped(str(x)) for x in each.point.values()), escaped(name), *numbers, pairs]


def latex_table(found: Sequence[Difference], a: str, b: str, runs: Sequence[Run]) -> str:
    """Return a `tabular`. Its comments say what a caption should."""
    keys = [*found[0].point] if found else []
    header = [*keys, "Figure", a, b, "Difference", f"{CONFIDENCE:.0%} interval", "Runs"]
    lines = [
        r"% This needs \usepackage{booktabs}.",
        "% Runs are paired by seed. A pair with an unfaithful run or a null is left out.",
        f"% The intervals hold all together, with {CONFIDENCE:.0%} confidence (Student's t, "
        "Bonferroni's rule).",
        "% A difference is bold if its interval does not include 0.",
        f"\\begin{{tabular}}{{{'l' * (len(keys) + 1)}rrrcr}}",
        r"\toprule",
        " & ".join(map(escaped, header)) + r" \\",
        r"\midrule",
        *(" & ".join(_row(each, runs)) + r" \\" for each in found),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
