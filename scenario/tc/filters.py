"""A link treats all packets alike, so it takes only filters that single none out.

A filter is accepted if all traffic still reaches htb's one class, because that class is the default
or because the filter matches every packet. Any action but a policer is refused.
"""

import re
from itertools import pairwise, takewhile

from fairbed.datapath.errors import InputError
from fairbed.scenario.tc.script import INGRESS, TcCommand, handle_of

# Matches that every packet meets, as they are written and as tc shows them.
_ANY_PACKET = re.compile(
    r"match (ip6? (src|dst) (0\.0\.0\.0/0|0/0|::/0|any|all)|(u32|u16|u8|ip \w+) \S+ (0x)?0+"
    r"|0+/0+)( at \d+)?(?= |$)"
)
_NO_KEYS = re.compile(r"( ?((chain|handle|flowid|classid) \S+|skip_[hs]w|not_in_hw))*")
_SHOWN_TABLE = re.compile(r"(protocol \S+ )?pref \d+ \w+( chain \d+)?( fh \w+: ht divisor \d+)?")


def value_after(command: TcCommand, *names: str) -> str:
    return next((value for name, value in pairwise(command.words) if name in names), "")


def describe(command: TcCommand) -> str:
    return f'the filter "{" ".join(command.words)[:70]}"'


def is_heading(command: TcCommand) -> bool:
    """Whether it is one of the lines that `tc filter show` prints above a filter."""
    return not command.verb and _SHOWN_TABLE.fullmatch(" ".join(command.words)) is not None


def polices(command: TcCommand) -> bool:
    return "police" in command.words


def is_inbound(command: TcCommand) -> bool:
    """Whether it sees the packets that arrive. tc shows a filter of ingress without its place."""
    return (command.parent == INGRESS and not command.is_egress) or not (
        command.parent or command.verb
    )


def refusal_of_action(command: TcCommand) -> InputError:
    if "mirred" in command.words:
        return InputError(
            "a filter's mirred sends packets to another device; paste only that device's qdiscs"
        )
    return InputError(
        f"{describe(command)} can change or drop packets, and a link runs no action but a "
        "policer; leave it out"
    )


def require_no_action(command: TcCommand) -> None:
    """Refuse any action but a policer, whose own words are read elsewhere."""
    text = " ".join(command.words)
    ahead = re.sub(r"(action( order \d+:)? )?police( .*)?", "", text).split()
    if "mirred" in command.words or {"action", "bpf"} & set(ahead):
        raise refusal_of_action(command)


def target_of(command: TcCommand) -> str:
    """Return the class to which the filter sends packets."""
    return handle_of(value_after(command, "flowid", "*flowid", "classid"))


def takes_all(command: TcCommand) -> bool:
    rest = _ANY_PACKET.sub("", " ".join(command.words)).split()
    if any(a == "protocol" and b not in ("all", "ip", "ipv6") for a, b in pairwise(rest)):
        return False
    for kind in {"basic", "flower"}.intersection(command.words):  # which match all with no keys
        after = command.words[command.words.index(kind) + 1 :]
        keys = " ".join(takewhile(lambda word: word not in ("action", "police"), after))
        return _NO_KEYS.fullmatch(keys) is not None
    if "u32" not in command.words:
        return "matchall" in command.words
    return "match" in command.words and not {"match", "indev", "link"} & set(rest)
