"""The words on a plot, and the user's own in their place."""

import contextlib
from collections.abc import Mapping, Sequence

from fairbed.analysis.report.plotting.curves import PlotCurve, Setting
from fairbed.analysis.results.differences import scheme_named
from fairbed.analysis.results.figure_keys import Names
from fairbed.analysis.results.result import Run
from fairbed.analysis.results.swept import as_numbers
from fairbed.datapath.errors import InputError, printable
from fairbed.datapath.params import suggest

_KEY_WORDS = {"cc": "congestion control", "count": "number of flows", "rtt": "round trip"}
_KEY_WORDS |= {"fan in": "servers", "rto min": "least RTO", "initcwnd": "initial window"}
_SHARED_UNITS = {"Mbit/s": "rate", "ms": "time", "%": "part", "kB": "size"}


def _key_words(key: str) -> str:
    head, *rest = key.replace("_", " ").split(".")
    if head in ("link", "host") and len(rest) > 1:
        return " ".join((head, *rest[1:]))
    last = rest[-1] if rest else head
    return _KEY_WORDS.get(last, last)


def axis_label(words: str, unit: str) -> str:
    return words[:1].upper() + words[1:] + (f" ({unit})" if unit else "")


class Wording:
    """A label's name is `x`, `y`, a scheme, a flow, a key, or the value of a swept key."""

    def __init__(self, labels: Mapping[str, str], runs: Sequence[Run], keys: Sequence[str]) -> None:
        schemes = [*dict.fromkeys(run.scheme for run in runs)]
        self._swept = [*runs[0].point]
        values = {str(value) for run in runs for value in run.point.values()}
        flows = {name for run in runs for name in Names.in_run(run).flows}
        owners = {key[:n] for key in keys for n, letter in enumerate(key) if letter == "."}
        owners = {name for name in owners if "." in name} | {f"flow.{name}" for name in flows}
        groups = {group.name for run in runs for group in run.groups}
        known = groups | {"x", "y", *schemes, *keys, *self._swept, *values, *flows, *owners}
        self._given: dict[str, str] = {}
        for written, text in labels.items():
            name = str(written)
            if name not in known:
                with contextlib.suppress(InputError):
                    name = scheme_named(name, schemes)
            if name not in known:
                raise InputError(f'there is no "{name}" to label; {suggest(name, known)}')
            self._given[name] = printable(str(text))
        self.axes = {name: self._given.pop(name) for name in "xy" if name in self._given}
        self.unused = dict.fromkeys(self._given)

    def of(self, name: str, usual: str | None = None) -> str:
        self.unused.pop(name, None)
        return printable(self._given.get(name, name if usual is None else usual))

    def owner(self, owner: str) -> str:
        kind, _, name = owner.partition(".")
        usual = self.of(name) if kind in ("flow", "group") else owner.replace(".", " ")
        return self.of(owner, "all flows" if owner == "flow.*" else usual)

    def _swept_words(self, key: str) -> str:
        is_clear = [*map(_key_words, self._swept)].count(_key_words(key)) == 1
        return _key_words(key) if is_clear else key

    def swept_axis(self, key: str, unit: str) -> str:
        return self.of(key, axis_label(self._swept_words(key), unit))

    def setting(self, setting: Setting) -> str:
        """A value that speaks for itself, like `bbr`, stands without its key."""
        parts = []
        for key, value in setting:
            is_name = value not in ("True", "False") and not as_numbers([value])
            is_plain = is_name and len(setting) == 1 and key not in self._given
            usual = value if is_plain else f"{self.of(key, self._swept_words(key))} {value}"
            parts.append(self.of(value, usual))
        return ", ".join(parts)

    def quantity_axis(self, curves: Sequence[PlotCurve]) -> str:
        """Return what the curves on one axis have in common."""
        first, measures = curves[0].measure, {curve.measure for curve in curves}
        if len({curve.key for curve in curves}) == 1 and curves[0].key in self._given:
            return self.of(curves[0].key)
        if len(measures) == 1:
            return axis_label(first.name, first.unit)
        if len({each.words for each in measures}) == 1:
            return axis_label(first.words, first.unit)
        return axis_label(_SHARED_UNITS.get(first.unit, "number"), first.unit)

    def quantity(self, curve: PlotCurve, peers: Sequence[PlotCurve]) -> str:
        """Return what tells a curve's quantity from those of the others on its axis."""
        kin = [each for each in peers if each.key == curve.key]
        is_named = curve.key in self._given and len(kin) < len(peers)
        others = kin if is_named else peers
        parts = [self.of(curve.key)] if is_named else []
        if any(each.owner != curve.owner for each in others):
            parts.append(self.owner(curve.owner))
        if any(each.measure.words != curve.measure.words for each in others):
            parts.append(curve.measure.words)
        if any(each.measure.detail != curve.measure.detail for each in others):
            parts.append(curve.measure.detail or curve.measure.words)
        return " ".join(dict.fromkeys(filter(None, parts)))
