"""tc's commands are found in pasted text: bare words, shell lines, or tc's own output.

Prompts, `sudo`, quotes, redirections, comments, continued lines, plain variables and tc's
abbreviations are understood. The commands must be for one device of one machine, so words before
`tc`, such as `docker exec web`, must be the same on every line. A `trap` that cleans up is skipped,
but a script that ends by deleting all that it has set is refused.

tc's output may be from `-s` or `-d`, but it leaves some things out. netem's distribution must be
added by hand, RED's weight and probability need `-d`, and htb needs `tc class show`.
"""

import re
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile

from fairbed.datapath.errors import InputError
from fairbed.scenario.tc.netem import OPTIONS
from fairbed.scenario.tc.shell import hosts_in_prompts, statements
from fairbed.scenario.tc.words import written_out

INGRESS = "ffff:"  # the place of the qdiscs ingress and clsact, and of their filters
_EGRESS = "ffff:fff3"
_MOST_CHARACTERS = 20_000
_HANDLE = re.compile(r"(?:0x)?0*([0-9a-f]*):(?:0x)?0*([0-9a-f]*)")
_SHOWING = ("show", "list", "ls", "lst")
_VERBS = ("add", "change", "replace", "delete", *_SHOWING)
_OTHER_TOOLS = ("ip", "ifconfig", "iptables", "ip6tables", "nft", "ethtool", "sysctl", "sudo")
_HARMLESS = ("set", "echo", "printf", "modprobe", "true", ":", "exit", "return", "trap", "alias")
_RUN_IT_HERE = ("sudo", "doas", "env", "time", "exec", "command", "busybox")
_SHELLS_WORDS = ("if", "for", "while", "until", "case", "function", "[", "[[", "test", "{")
# How the lines start that `tc -s` adds, and those that continue a filter which tc shows.
_COUNTERS = re.compile(
    r"(sent|backlog|rate \S+ \d+pps|lended:|tokens:|maxpacket|new_flows_len|count|ce_mark|ecn_mark"
    r"|drop_overlimit|prob|pkts_in\w*|marked|credit|memory\w*|capacity|min/max|average|active|tin"
    r"|bulk|best|thresh|target|interval|\w\w_delay|pkts|bytes|way_\w+|drops|marks|ack_drop"
    r"|\w\w_flows|max_len|quantum|deficit)( |$)"
)
_AFTER_THE_PLACE = ("action", "police", "match")
_OF_A_FILTER = ("match", "action", "police", "index", "ref", "random", "not_in_hw", "in_hw")


@dataclass
class TcCommand:
    subject: str = "qdisc"  # or class, or filter
    verb: str = ""  # none for bare words and for tc's output
    device: str = ""
    parent: str = ""
    handle: str = ""  # a class's is its ID
    kind: str = ""
    words: list[str] = field(default_factory=list)
    is_printed: bool = False
    is_egress: bool = False  # a filter of clsact that sees the packets which leave
    is_fallback: bool = False  # it runs only if the command before it fails
    runner: str = ""  # the words before tc, such as `docker exec web`


def handle_of(word: str) -> str:
    """Return a handle without leading zeros, so that 1:0 and 01: are both 1:."""
    if not (match := _HANDLE.fullmatch(word if ":" in word else f"{word}:")):
        return word
    return f"{match[1] or 0}:{match[2]}"


def _read_place(command: TcCommand, words: list[str]) -> bool:
    """Take the first words if they say where the command acts."""
    word, value = words[0], "".join(words[1:2])
    if word == "root":
        command.parent = "root"
        del words[0]
        return True
    if word == "dev":
        command.device = value
    elif word == "parent":
        command.parent = INGRESS if value.startswith(INGRESS) else handle_of(value)
        command.is_egress = value == _EGRESS
    elif word in ("handle", "classid") and command.subject != "filter":
        command.handle = handle_of(value)
    elif word not in ("refcnt", "leaf"):
        return False
    del words[:2]
    return True


def _command(words: list[str], notes: list[str], namespace: str = "") -> TcCommand:
    command = TcCommand()
    while words and words[0].startswith("-"):
        if (option := words.pop(0)) in ("-n", "-netns") and words:
            namespace = words.pop(0)
        elif option in ("-b", "-batch"):
            raise InputError(
                "fairbed does not open tc's batch file; paste the lines that are in it"
            )
    if words and (subject := written_out(words[0], ("qdisc", "class", "filter"))):
        command.subject = subject
        command.verb = written_out(words[1], _VERBS) if words[1:] else "show"
        del words[: 2 if command.verb else 1]
        if not command.verb and words[1:] and _HANDLE.fullmatch(words[1]):
            command.kind, command.handle = words.pop(0), handle_of(words.pop(0))
            command.is_printed = True
    while words:
        if _read_place(command, words):
            continue
        if command.subject == "filter":
            command.words.append(words.pop(0))
        elif command.kind:
            break
        elif words[0] == "stab":
            raise InputError(
                'fairbed does not have tc\'s "stab"; use the overhead of tbf, htb or cake, or '
                "the overhead and cells of netem's rate"
            )
        elif words[0] in ("est", "estimator"):
            notes.append('tc\'s "estimator" has no effect in a testbed')
            del words[:3]
        else:
            command.kind = "netem" if words[0] in OPTIONS else words.pop(0)
    command.words += words
    places = {command.kind, *takewhile(lambda word: word not in _AFTER_THE_PLACE, command.words)}
    if (places if command.subject == "filter" else {command.kind}) & {
        "ingress",
        "clsact",
        "egress",
    }:
        command.parent, command.is_egress = INGRESS, "egress" in places
    if namespace:
        command.device += f" in {namespace}"
    return command


def _refuse_shells_own(words: list[str]) -> None:
    if words[0] == "sleep":
        raise InputError("a line cannot sleep; put the later command in the link's schedule")
    if words[0].startswith(("[{", "{kind")):
        raise InputError("fairbed does not read tc's JSON; paste what it shows without -j")
    if words[0] in _SHELLS_WORDS or "()" in "".join(words[:2]):
        raise InputError(
            f'fairbed runs no shell, so it cannot follow "{" ".join(words[:4])[:40]}"; paste only '
            "the commands that would run, which `sh -x` shows"
        )


def _program(word: str) -> str:
    """`/sbin/tc` and `${tc}` both give `tc`."""
    return word.rpartition("/")[2].strip("${}")


def _runner(words: list[str]) -> str:
    """Return those of the words before tc that may run it elsewhere, or not at all."""
    prompts = [n for n, word in enumerate(words, 1) if word[-1] in "$>%"]
    kept = dropwhile(  # also options, and a list's bullet or number
        lambda word: _program(word) in _RUN_IT_HERE or not re.match(r"(?!-).*[a-z]", word),
        words[max(prompts, default=0) :],
    )
    return re.sub(r"(\S*ip netns exec \S+)? ?(sudo( -\w+)*)?$", "", " ".join(kept)).strip()


def _require_one_machine(text: str, commands: list[TcCommand], notes: list[str]) -> None:
    runners = sorted({each.runner for each in commands if each.verb})
    hosts = hosts_in_prompts(text)
    if len(hosts) > 1:
        where = f"were typed on {hosts[0][:40]} and on {hosts[1][:40]}"
    elif len(runners) > 1:
        ways = (f'through "{each[:40]}"' if each else "directly" for each in runners[:2])
        where = f"are run {' and '.join(ways)}"
    else:
        notes += [f'what stands before tc is not used: "{each[:40]}"' for each in runners if each]
        return
    raise InputError(
        f"these commands {where}, but a link takes those of one device; the way back can have its "
        "own, as reverse.netem"
    )


def commands_in(text: object, notes: list[str] | None = None) -> list[TcCommand]:
    """Return the commands that change something. `notes` is told of the other lines."""
    if not isinstance(text, str):
        raise InputError('must be text, like "delay 40ms loss 1%"')
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"the text for tc has over {_MOST_CHARACTERS} characters")
    notes = [] if notes is None else notes
    found: list[TcCommand] = []
    skipped: list[str] = []
    runners: dict[int, str] = {}  # by line
    has_ended = False
    for statement in statements(text):
        words = statement.words[statement.words[0] == "+" :] or [":"]  # as `sh -x` shows it
        last = found[-1] if found else TcCommand()
        names = list(map(_program, words))
        _refuse_shells_own(words)
        if has_ended:
            skipped.append("all that follows exit")
        elif words[0] in _HARMLESS or words[:2] == ["sudo", "modprobe"]:
            skipped.append(words[words[0] == "sudo"])
            has_ended = words[0] == "exit" and not statement.is_fallback
        elif "tc" in names:
            at = names.index("tc")
            namespace = words[at - 1] if words[max(at - 3, 0) : at - 1] == ["netns", "exec"] else ""
            found.append(_command(words[at + 1 :], notes, namespace))
            found[-1].is_fallback = statement.is_fallback
            if runner := _runner(words[:at]):
                runners[statement.line] = runner  # also for the rest of `ssh a "tc ...; tc ..."`
            found[-1].runner = runners.get(statement.line, "")
        elif words[0] in _OTHER_TOOLS:
            raise InputError(f'"{" ".join(words[:4])}" is no command of tc; leave it out')
        elif last.subject == "filter" and words[0] in _OF_A_FILTER:
            last.words += words
        elif (last.is_printed or last.subject == "filter") and _COUNTERS.match(" ".join(words)):
            skipped.append("tc's counters")
        elif words[0] in OPTIONS and last.kind == "netem":
            last.words += words
        else:
            found.append(_command(words, notes))
    changing = [each for each in found if each.verb not in _SHOWING]
    _require_one_machine(text, changing, notes)
    skipped += ["tc's show"] * (len(changing) < len(found))
    if skipped:
        notes.append(f"these set nothing, and are skipped: {', '.join(dict.fromkeys(skipped))}")
    return changing
