"""Gives each line a colour, a marker and dashes. No two differ by their colour alone."""

from collections.abc import Iterable, Sequence

from fairbed.analysis.report.style import COLOURS, Look, Palette, is_own
from fairbed.datapath.errors import InputError

_MARKERS = "os^DvPX*<>p"
_DASHES = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (2.2, 2.2)),
    (0, (4, 1, 1, 1, 1, 1)),
    (0, (8, 2)),
)
_NEUTRAL = "#444444"
Line = tuple[str, str]  # its scheme, and what else tells it from the others; either may be ""


def _nth(number: int) -> Look:
    return {"marker": _MARKERS[number % len(_MARKERS)], "ls": _DASHES[number % len(_DASHES)]}


def _distinct(names: Iterable[str]) -> list[str]:
    return [*dict.fromkeys(names)]


def looks_of(
    lines: Sequence[Line], every_scheme: Sequence[str], palette: Palette, are_joined: bool
) -> tuple[dict[Line, Look], dict[Line, Look]]:
    """Return the look of each line, and of each entry of the legend.

    A scheme looks the same in all the plots of a result, whichever others are shown.
    """
    schemes, variants = _distinct(x for x, _ in lines), _distinct(x for _, x in lines)
    order = sorted(every_scheme, key=lambda scheme: not is_own(scheme))
    own = {x: palette.look(x) | _nth(order.index(x)) for x in schemes if x}
    if len(variants) == 1 and own:
        looks = {line: own[line[0]] for line in lines}
        return looks, {(x, ""): look for x, look in own.items()}
    if (
        len(schemes) > 1
        and are_joined
        and len(variants) <= len(_DASHES)
        and len(own) <= len(_MARKERS)
    ):
        dashes = {variant: {"ls": _DASHES[n]} for n, variant in enumerate(variants)}
        entries = {(x, ""): look | {"ls": "-"} for x, look in own.items()}
        entries |= {("", x): look | {"color": _NEUTRAL} for x, look in dashes.items()}
        return {(x, y): own[x] | dashes[y] for x, y in lines}, entries
    if len(lines) > (most := len(_MARKERS) * (3 if are_joined else 1)):
        raise InputError(
            f"{len(lines)} lines cannot be told apart, and {most} can; choose some, like "
            "--only scheme=fifo,drr or --only KEY=VALUE"
        )
    if len(schemes) == 1:
        looks = {x: {"color": COLOURS[n % len(COLOURS)]} | _nth(n) for n, x in enumerate(lines)}
        return looks, {("", variant): look for (_, variant), look in looks.items()}
    looks = {line: own[line[0]] | _nth(n) for n, line in enumerate(lines)}
    return looks, looks
