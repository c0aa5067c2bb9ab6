"""What a device has once some commands of tc have run, as the keys of a link or as a scheme."""

import re
from dataclasses import dataclass, field, replace

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.conditions import NetemStages
from fairbed.datapath.params import suggest
from fairbed.testbed.tc.netem import OPTIONS, NetemLine
from fairbed.testbed.tc.qdiscs import QDISCS, Qdisc
from fairbed.testbed.tc.script import TcCommand, commands_in
from fairbed.testbed.tc.shapers import Shaper, read_shaper
from fairbed.testbed.tc.words import Words

_FIFOS = ("pfifo", "bfifo")
_KINDS = ("netem", "tbf", "htb", *_FIFOS, *QDISCS)
_IDLE = ("noqueue", "pfifo_fast", "mq", "ingress", "clsact")  # in tc's output
_LARGEST_BUFFER = 500_000  # packets
# The value of each key once no line sets it any more.
_NEUTRAL: dict[str, object] = {
    **dict.fromkeys(("delay", "jitter", "loss", "duplicate", "reorder", "corrupt"), 0),
    "gemodel": [0, 1, 1, 0],
    "distribution": "uniform",
}
NO_NETEM = NetemStages(limit=0)


@dataclass
class LinkSetup:
    keys: dict[str, object] = field(default_factory=dict)  # that the text names
    implied: dict[str, object] = field(default_factory=dict)  # a link's own keys override these
    notes: list[str] = field(default_factory=list)
    stages: NetemStages = NO_NETEM
    shaper: Shaper | None = None


@dataclass
class SchemeSetup:
    name: str
    qdisc: Qdisc
    shaper: Shaper | None
    notes: list[str]


def is_for_tc(scheme: str) -> bool:
    """Whether a scheme's name is tc's words, and not a plain name or a file."""
    return len(scheme.split()) > 1 and not re.search(r"\.py(:\w*)?\s*$", scheme)


class _Tree:
    def __init__(self, text: object) -> None:
        self.qdiscs: dict[str, list[TcCommand]] = {}  # by parent: one command, and its changes
        self.classes: dict[str, TcCommand] = {}
        self.has_filter = self.was_emptied = False
        self.notes: list[str] = []
        commands = commands_in(text)
        chosen = [x for x in commands if x.verb or (x.kind not in _IDLE and x.handle != "0:")]
        commands = chosen or [each for each in commands if each.kind not in _IDLE]
        devices = sorted({x.device for x in commands if x.device and x.verb != "delete"})
        if len(devices) > 1:
            raise InputError(
                f"these commands are for {' and '.join(devices)}, but a link takes those of one "
                "device; the way back can have its own, as reverse.netem"
            )
        for command in commands:
            if command.verb != "delete" or not devices or command.device in ("", *devices):
                self._run(command)

    def _run(self, command: TcCommand) -> None:
        if command.subject == "filter":
            self.has_filter = True
        elif command.verb == "delete":
            self._delete(command)
        elif command.kind not in _KINDS:
            advice = suggest(command.kind, (*_KINDS, *OPTIONS))
            if command.kind in ("prio", "hfsc", "drr", "qfq", "cbq"):
                advice = (
                    "a link treats all traffic alike, so paste only the qdisc that is beneath it"
                )
            raise InputError(f'fairbed reads no qdisc or word "{command.kind[:40]}"; {advice}')
        elif command.subject == "class":
            self.classes[command.handle] = command
        elif not (old := self.qdiscs.get(command.parent)):
            self.qdiscs[command.parent] = [command]
        elif command.verb == "add":
            raise InputError(
                "tc refuses to add a second qdisc in one place; write change or replace"
            )
        elif old[0].kind == command.kind and command.handle in ("", old[0].handle):
            old.append(command)
        else:
            self._delete(command)
            self.qdiscs[command.parent] = [command]

    def _delete(self, command: TcCommand) -> None:
        if command.subject == "class":
            self.classes.pop(command.handle, None)
        elif command.parent != "root":
            self.qdiscs.pop(command.parent, None)
        elif command.kind != "ingress":
            self.qdiscs, self.classes, self.was_emptied = {}, {}, True

    def words(self, command: TcCommand, words: list[str] | None = None) -> Words:
        found = Words(command.kind, command.words if words is None else words)
        found.notes = self.notes
        return found

    def only(self, *kinds: str) -> list[TcCommand]:
        """The commands of the one qdisc of these kinds."""
        found = [each for each in self.qdiscs.values() if each[0].kind in kinds]
        if len(found) > 1:
            names = " and ".join(each[0].kind for each in found)
            raise InputError(f"a link cannot have {names} together; give each a link of its own")
        return found[0] if found else []

    def all_words(self, commands: list[TcCommand]) -> Words:
        return self.words(commands[0], [word for each in commands for word in each.words])

    def shaper(self) -> Shaper | None:
        commands = self.only("tbf", "htb")
        if commands and commands[0].kind == "tbf":
            return read_shaper(self.words(commands[-1]))
        parents = {each.parent for each in self.classes.values()}
        leaves = [each for handle, each in self.classes.items() if handle not in parents]
        if len(leaves) > 1:
            raise InputError("htb has several classes here, but a link has one rate; use groups")
        if not leaves:
            if commands:
                raise InputError("htb needs a class with a rate; paste its `tc class` line too")
            return None
        self._check_default(commands, leaves[0])
        shaper = read_shaper(self.words(leaves[0]))
        if parent := self.classes.get(leaves[0].parent):  # from which it can borrow
            lent_bps = read_shaper(Words("htb", parent.words)).rate_bps
            shaper = replace(shaper, rate_bps=max(shaper.rate_bps, min(shaper.ceil_bps, lent_bps)))
        return shaper

    def _check_default(self, htb: list[TcCommand], leaf: TcCommand) -> None:
        words = htb[-1].words if htb else []
        default = "".join(words[words.index("default") + 1 :][:1]) if "default" in words else ""
        if self.has_filter:
            self.notes.append("tc's filters are not read; all traffic goes through htb's one class")
        elif htb and default.removeprefix("0x").lstrip("0") != leaf.handle.partition(":")[2].lstrip(
            "0"
        ):
            raise InputError(
                f"no traffic would reach htb's class {leaf.handle}; make that class htb's default"
            )


def link_setup(text: object, earlier: NetemStages = NO_NETEM) -> LinkSetup:
    """For a link's `netem`, which may follow an earlier line."""
    tree = _Tree(text)
    if schemes := tree.only(*QDISCS):
        raise InputError(
            f"{schemes[0].kind} is a scheme; give its line as --scheme, or as a link's scheme"
        )
    setup, netems, shaper = LinkSetup(notes=tree.notes), tree.only("netem"), tree.shaper()
    stages = NO_NETEM if tree.was_emptied else earlier
    limit_is_named = False
    for command in netems:
        line = NetemLine(tree.words(command))
        line.follow(stages, is_change=command.verb in ("change", "replace"))
        kept = {key: x for key, x in setup.keys.items() if key in (*line.stages.keys, "overhead")}
        setup.keys, stages, limit_is_named = kept | line.keys, line.stages, "limit" in line.given
    if not netems and not shaper and not tree.only(*_FIFOS) and not tree.was_emptied:
        return LinkSetup(stages=earlier)
    if shaper and "rate" in stages.keys:
        raise InputError(
            "both netem and its shaper have a rate, but a link has one; keep the lower"
        )
    if shaper:
        setup.keys |= {"rate": f"{shaper.rate_bps:.12g}bit", "overhead": shaper.overhead_bytes}
        setup.implied["buffer"] = shaper.buffer
    is_beneath = bool(netems) and netems[0].parent != "root"
    if netems and ("rate" in stages.keys or is_beneath):
        stages = replace(stages, holds_queue=True)
        buffer = {"buffer": f"{min(stages.limit, _LARGEST_BUFFER)}p"}
        (setup.keys if limit_is_named else setup.implied).update(buffer)
    elif fifos := tree.only(*_FIFOS):
        words = tree.all_words(fifos)
        if words.take("limit"):
            is_bytes = fifos[0].kind == "bfifo"
            setup.keys["buffer"] = f"{words.size()}B" if is_bytes else f"{words.count()}p"
    setup.implied |= {
        x: _NEUTRAL[x] for x in earlier.keys if x in _NEUTRAL and x not in stages.keys
    }
    setup.stages, setup.shaper = stages, shaper
    return setup


def scheme_setup(text: str) -> SchemeSetup:
    tree = _Tree(text)
    if tree.only("netem"):
        raise InputError("netem is no scheme; give its line as --netem, or as a link's netem")
    if not (commands := tree.only(*QDISCS)):
        raise InputError(f"this names none of the qdiscs that are schemes: {', '.join(QDISCS)}")
    qdisc = QDISCS[commands[0].kind](tree.all_words(commands))
    return SchemeSetup(commands[0].kind, qdisc, tree.shaper(), tree.notes)
