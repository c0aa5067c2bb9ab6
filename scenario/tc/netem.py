"""netem's words become a link's keys, and the stages that go with them. tc-netem(8) has the
grammar.

`limit` counts packets, so `limit 10k` is 10,240. With `rate`, it is also the link's buffer. If the
link is then given another `buffer`, that bounds the queue, and the limit counts only the delayed
packets. A packet that `reorder` picks skips the rate too, so such a link can carry more than its
rate.

`change` and `replace` keep what Linux keeps: `corrupt`, `slot`, `ecn`, the distribution and the
correlations. A correlation for anything but `duplicate` sets those of `delay`, `loss` and
`duplicate` anew. `tc qdisc del` removes an earlier line, and so does a shaper in its place.

Departures:
- `corrupt` flips a bit of the data, where Linux may also hit a header. The packet is lost either
  way, but here it still reaches the receiver.
- Under any scheme but `fifo`, `limit` bounds the delayed packets and the scheme's buffer
  separately, so that the scheme chooses what to drop.
- Beneath a shaper, slots come before the wait for the shaper, and not after it.
- `seed` is not used. The run's seed decides.
"""

from dataclasses import replace

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.conditions import NetemStages
from fairbed.datapath.link.impairments.jitter import DISTRIBUTIONS
from fairbed.datapath.params import suggest
from fairbed.scenario.tc.words import ETHERNET_BYTES, Words

CORRELATED = ("delay", "loss", "duplicate", "reorder", "corrupt")
_ALIASES = {"latency": "delay", "drop": "loss"}
# In the order in which tc tries them for an abbreviation.
OPTIONS = (
    "limit", "latency", "delay", "loss", "drop", "ecn", "reorder", "corrupt", "gap", "duplicate",
    "distribution", "rate", "slot", "seed",
)  # fmt: skip
_KEPT_BY_CHANGE = ("corrupt", "distribution", "rate")


def correlation_notes(stages: NetemStages) -> list[str]:
    """Warn of the correlations that are in force once all lines have run."""
    return [
        f"as in Linux, a correlation moves netem's {option} far from the rate that the line "
        "names, and makes a small one all but zero"
        for option, part in zip(CORRELATED, stages.correlation, strict=True)
        if part and option in stages.keys and option not in ("delay", "duplicate")
    ]


class NetemLine:
    """One line's words, read. With `is_saved`, fairbed wrote them, and tc's rules do not apply."""

    def __init__(self, words: Words, is_saved: bool = False) -> None:
        self.words = words
        self.keys: dict[str, object] = {}
        self.stages = NetemStages()
        self.given: set[str] = set()
        self.sets_correlations = False  # of delay, loss and duplicate, which tc sends as one
        self.delay_s = self.jitter_s = 0.0
        while words.rest:
            option = _ALIASES.get(words.next_option(OPTIONS, OPTIONS), words.option)
            self.given.add(option)
            if option in ("duplicate", "reorder", "corrupt"):
                self._chance(option)
            else:
                getattr(self, f"_{option}")()
        if not is_saved:
            self._check()
        if self.jitter_s:  # netem keeps the order only when it has a rate
            self.keys["jitter_reorders"] = "rate" not in self.keys
        keys = tuple(key for key in self.keys if key not in ("overhead", "jitter_reorders"))
        if "delay" not in keys:  # then it is the link's own delay that reordered packets skip
            keys = tuple(key for key in keys if key != "reorder")
        self.stages = replace(self.stages, keys=keys, gap=self.stages.gap or 1)

    def _time(self) -> float:
        words = self.words
        if words.has_number() and words.rest[0][-1].isdigit() and float(words.rest[0]):
            words.notes.append(
                f"netem's time {words.rest[0]} has no unit, so it is nanoseconds, as in "
                "today's tc; "
                "before iproute2 6.9 it was microseconds"
            )
        return words.time(bare_s=1e-9)

    def _correlation(self, option: str) -> None:
        if not self.words.has_number():
            return
        parts = list(self.stages.correlation)
        parts[CORRELATED.index(option)] = self.words.percent()
        self.stages = replace(self.stages, correlation=tuple(parts))
        self.sets_correlations |= option != "duplicate" or self.words.is_printed

    def _chance(self, option: str) -> None:
        self.keys[option] = self.words.percent()
        self._correlation(option)

    def _delay(self) -> None:
        self.delay_s = self._time()
        self.jitter_s = self._time() if self.words.has_number() else 0.0
        self._correlation("delay")
        self.keys |= {"delay": f"{self.delay_s:.12g}s", "jitter": f"{self.jitter_s:.12g}s"}

    def _shape(self) -> str:
        if (name := self.words.word()) not in DISTRIBUTIONS:
            raise InputError(
                f'fairbed has no distribution "{name}"; {suggest(name, DISTRIBUTIONS)}'
            )
        return name

    def _distribution(self) -> None:
        self.keys["distribution"] = self._shape()

    def _labelled(self, label: str, default: float | None) -> float:
        """tc prints a name before each figure of a loss model, and takes none."""
        self.words.take(label)
        return self.words.percent(default)

    def _loss(self) -> None:
        words = self.words
        if words.take("gemodel"):
            to_bad = self._labelled("p", None)
            rest = ("r", round(1 - to_bad, 12)), ("1-h", 1.0), ("1-k", 0.0)
            self.keys["gemodel"] = [to_bad, *(self._labelled(*each) for each in rest)]
        elif words.take("state"):
            p13 = self._labelled("p13", None)
            others = ("p31", round(1 - p13, 12)), ("p32", 0.0), ("p23", 1.0), ("p14", 0.0)
            chances = p13, *(self._labelled(*each) for each in others)
            self.stages = replace(self.stages, loss_state=chances)
        else:
            words.take("random")
            self._chance("loss")

    def _gap(self) -> None:
        self.stages = replace(self.stages, gap=self.words.count(least=0))

    def _limit(self) -> None:
        self.stages = replace(self.stages, limit=self.words.packets())

    def _ecn(self) -> None:
        self.stages = replace(self.stages, ecn=True)

    def _seed(self) -> None:
        self.words.word()
        self.words.notes.append("netem's seed is not used; the run's own seed decides")

    def _rate(self) -> None:
        words, more = self.words, []
        rate_bps = words.rate()
        for label in ("packetoverhead", "cellsize", "celloverhead"):
            is_given = words.take(label) or words.has_number()
            more.append(words.count(least=0 if label == "cellsize" else -1000) if is_given else 0)
        overhead, cell, cell_overhead = more
        if ETHERNET_BYTES + overhead < 0 or cell_overhead < 0:
            raise InputError(
                f"rate's packet overhead of {overhead} and Ethernet's {ETHERNET_BYTES} bytes make "
                f"{ETHERNET_BYTES + overhead}, and a cell's overhead is {cell_overhead}; a link "
                "cannot charge less than the IP packet, so neither may be below zero"
            )
        if rate_bps:  # to netem, zero is no limit
            self.keys |= {"rate": f"{rate_bps:.12g}bit", "overhead": ETHERNET_BYTES + overhead}
            self.stages = replace(self.stages, cells=(cell, cell_overhead) if cell else ())

    def _slot(self) -> None:
        words, name = self.words, ""
        if words.take("distribution"):
            name = "normal" if words.has_number() else self._shape()  # tc does not print it
            first, second = self._time(), self._time()
        else:
            first = self._time()
            second = self._time() if words.has_number() else first
            if second < first:
                raise InputError("slot's second time must not be below its first")
        packets = words.count(least=0) if words.take("packets", may_be_short=True) else 0
        size = words.size() if words.take("bytes", may_be_short=True) else 0
        slot = (first, second) if first or second else ()
        self.stages = replace(
            self.stages, slot=slot, slot_distribution=name, slot_packets=packets, slot_bytes=size
        )

    def _check(self) -> None:
        if self.stages.gap > 1 and not (self.keys.get("reorder") and self.delay_s):
            raise InputError("gap needs reorder and a delay; tc refuses it too")
        if self.words.is_printed:
            self._check_printed()
        elif self.stages.ecn and "loss" not in self.given:
            raise InputError("ecn marks in place of a loss, so it needs loss; tc refuses it too")
        delay, loss, duplicate, *others = self.stages.correlation
        if duplicate and not self.sets_correlations:
            self.stages = replace(self.stages, correlation=(delay, loss, 0.0, *others))
            self.words.notes.append(
                "tc ignores duplicate's correlation unless the line has another"
            )
        if "distribution" in self.given and not self.jitter_s:
            self.words.notes.append("netem's distribution has no effect without a jitter")

    def _check_printed(self) -> None:
        notes = self.words.notes
        if "reorder" in self.given and "gap" not in self.given:
            del self.keys["reorder"]
            notes.append("netem reorders nothing when tc shows its reorder without a gap")
        if self.jitter_s and "distribution" not in self.given:
            notes.append("tc does not show netem's distribution, so the jitter is taken as uniform")

    def follow(self, earlier: NetemStages, is_change: bool) -> None:
        """Take over what Linux keeps of an earlier line. A link always keeps its rate."""
        kept = [x for x in earlier.keys if x in _KEPT_BY_CHANGE and (is_change or x == "rate")]
        if "rate" in kept and "rate" in self.given:  # which may be zero
            kept.remove("rate")
        stages = replace(self.stages, keys=tuple(dict.fromkeys((*self.stages.keys, *kept))))
        if "rate" in kept and self.jitter_s:
            self.keys["jitter_reorders"] = False
        if "rate" not in self.given:
            stages = replace(stages, cells=earlier.cells)
        if is_change and "slot" not in self.given:
            stages = replace(
                stages, **{k: x for k, x in vars(earlier).items() if k.startswith("slot")}
            )
        elif is_change and earlier.slot_distribution and not stages.slot_distribution:
            stages = replace(stages, slot=(), slot_distribution=earlier.slot_distribution)
            self.words.notes.append(
                "as in Linux, a slot's times have no effect once the qdisc has had a slot's "
                "distribution; delete the qdisc first"
            )
        if is_change:
            old, new = earlier.correlation, stages.correlation
            shared = new[:3] if self.sets_correlations else old[:3]
            corrupt = new[4] if "corrupt" in self.given else old[4]
            stages = replace(
                stages, correlation=(*shared, new[3], corrupt), ecn=stages.ecn or earlier.ecn
            )
        self.stages = stages
