"""Turns the words of tc-netem(8) into a link's keys, with tc's own units and meanings."""

import re
from collections.abc import Callable

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest

_QUANTITY = re.compile(r"(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([a-z%]*)", re.ASCII)
_TIMES = {
    **dict.fromkeys(("", "us", "usec", "usecs"), 1e-6),
    **dict.fromkeys(("ms", "msec", "msecs"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs"), 1.0),
}
_PREFIXES = {"": 1} | {
    letter + binary: (1024 if binary else 1000) ** power
    for power, letter in enumerate("kmgt", 1)
    for binary in ("", "i")
}
_RATES = {"": 1} | {  # to tc, "bps" is bytes a second
    prefix + unit: scale * bits
    for prefix, scale in _PREFIXES.items()
    for unit, bits in (("bit", 1), ("bps", 8))
}
_ETHERNET_BYTES = 14  # which netem's rate counts
_LACKING = {
    "slot": "use a trace",
    "seed": "use --seed",
    "ecn": "use a scheme that marks",
    "state": "use loss gemodel",
}


class _Line:
    def __init__(self, text: str) -> None:
        words = text.lower().replace("\\\n", " ").split()
        self.words = words[words.index("netem") + 1 :] if "netem" in words else words
        self.keys: dict[str, object] = {}
        self.delay_s = self.rate_bps = self.limit = 0.0
        self.option = ""

    def number(self, units: dict[str, float], default: float | None = None) -> float:
        """The next word, if it is a quantity. It must be one unless there is a default."""
        match = _QUANTITY.fullmatch(self.words[0]) if self.words else None
        if match is None and default is not None:
            return default
        if match is None:
            raise InputError(f'"{self.option}" needs a number after it')
        if match[2] not in units:
            raise InputError(
                f'tc has no unit "{match[2]}" for {self.option}; {suggest(match[2], units)}'
            )
        del self.words[0]
        return float(match[1]) * units[match[2]]

    def part(self, default: float | None = None) -> float:
        return round(self.number({"": 0.01, "%": 0.01}, default), 12)

    def uncorrelated(self) -> None:
        if self.part(0.0):
            raise InputError(
                f"a correlation for {self.option} is not supported, since netem's changes the rate "
                "that was asked for; leave it out, and for bursts of loss use loss gemodel"
            )

    def take(self, word: str) -> bool:
        found = self.words[:1] == [word]
        del self.words[:found]
        return found

    def delay(self) -> None:
        self.delay_s, jitter_s = self.number(_TIMES), self.number(_TIMES, 0.0)
        self.uncorrelated()
        self.keys |= {"delay": f"{self.delay_s:.12g}s", "jitter": f"{jitter_s:.12g}s"}

    def distribution(self) -> None:
        self.keys["distribution"] = self.words.pop(0) if self.words else ""

    def loss(self) -> None:
        if self.take("gemodel"):
            to_bad = self.part()
            self.keys["gemodel"] = [to_bad, self.part(1 - to_bad), self.part(1.0), self.part(0.0)]
        elif self.take("random") or self.words[:1] != ["state"]:
            self.chance("loss")

    def chance(self, key: str = "") -> None:
        self.keys[key or self.option] = self.part()
        self.uncorrelated()

    def gap(self) -> None:
        if self.number({"": 1}) != 1:
            raise InputError("a gap other than 1 is not supported")

    def rate(self) -> None:
        self.rate_bps = self.number(dict(_RATES))
        overhead = _ETHERNET_BYTES + self.number({"": 1}, 0.0)
        if self.number({"": 1}, 0.0) or self.number({"": 1}, 0.0):
            raise InputError("a cell size for rate is not supported")
        self.keys |= {"rate": f"{self.rate_bps:.12g}bit", "overhead": overhead}

    def packets(self) -> None:
        self.limit = self.number({"": 1})


def netem_keys(text: object, mtu: int = 1500) -> dict[str, object]:
    """`text` may be a whole tc command."""
    if not isinstance(text, str):
        raise InputError('must be text, like "delay 40ms loss 1%"')
    line = _Line(text)
    options: dict[str, Callable[[], None]] = {
        **dict.fromkeys(("delay", "latency"), line.delay),
        **dict.fromkeys(("loss", "drop"), line.loss),
        **dict.fromkeys(("reorder", "duplicate", "corrupt"), line.chance),
        "distribution": line.distribution,
        "gap": line.gap,
        "rate": line.rate,
        "limit": line.packets,
    }
    while line.words:
        line.option = word = line.words.pop(0)
        if word in _LACKING:
            raise InputError(f'netem\'s "{word}" is not supported; {_LACKING[word]}')
        if word not in options:
            raise InputError(f'netem has no "{word}"; {suggest(word, options)}')
        options[word]()
    if line.keys.get("jitter", "0s") != "0s":  # netem keeps the order only when it has a rate
        line.keys["jitter_reorders"] = not line.rate_bps
    if line.limit:  # netem's also counts the packets that are only being delayed
        delayed = line.rate_bps * line.delay_s / (8 * (mtu + _ETHERNET_BYTES))
        if line.limit < delayed + 1:
            raise InputError(f"limit must exceed the {delayed:.0f} packets that the delay holds")
        line.keys["buffer"] = f"{int(line.limit - delayed)}p"
    return line.keys
