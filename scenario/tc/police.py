"""A filter that polices every packet becomes a link's `police`.

It may be `matchall`, a `u32` that every packet meets, or `basic` or `flower` with no keys. The
policer must drop what exceeds its rate, as tc's default of `reclassify` does too. As in Linux, it
counts Ethernet's 14 bytes on the way out, and not on ingress. Its `burst` and its `mtu`, which is
2,040 bytes by default, must hold a full packet.

A script with a qdisc and a policer on ingress describes two directions, so one part must be given
as `reverse.netem`. In a later line, `tc filter del` or deleting the ingress qdisc removes the
policer.

Departures:
- A policer on ingress comes before the link's queue. To follow a slow line, it needs a second link.
- Flows that compete for its tokens meet random noise, so that none can take them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fairbed.datapath.errors import InputError
from fairbed.datapath.link.media.allowance import Allowance
from fairbed.scenario.tc import filters
from fairbed.scenario.tc.script import TcCommand
from fairbed.scenario.tc.words import ETHERNET_BYTES, Words

_USUAL_FRAME_BYTES = 2040  # the largest that Linux's policer passes, unless it is given an mtu
_DROPS = ("drop", "shot", "reclassify")  # a packet that is sorted anew meets the policer again
_PASSES = ("ok", "pass", "pipe", "continue")
_SIZES = {"burst": "burst", "buffer": "burst", "maxburst": "burst", "mtu": "mtu", "minburst": "mtu"}
_NOT_MODELLED = ("peakrate", "avrate", "pkts_rate", "pkts_burst", "mpu")
_OF_THE_FILTER = ("flowid", "classid", "index")  # each has one word after it
_OPTIONS = (
    *("rate", "overhead", "linklayer", "conform-exceed", "action", "match"),
    *(*_SIZES, *_NOT_MODELLED, *_OF_THE_FILTER, *_DROPS, *_PASSES),
)


@dataclass(frozen=True)
class PastedPolicer:
    allowance: Allowance
    largest_frame: int

    def require_room(self, mtu: int) -> None:
        counted = mtu + (self.allowance.overhead_bytes or 0)
        if self.allowance.burst_bytes < counted or self.largest_frame < mtu + ETHERNET_BYTES:
            raise InputError(
                f"with a burst of {self.allowance.burst_bytes} bytes and an mtu of "
                f"{self.largest_frame}, Linux's policer would drop every full packet; raise both "
                f"to at least {max(counted, mtu + ETHERNET_BYTES)}"
            )


def _require_plain_verdicts(verdicts: str) -> None:
    exceeding, _, conforming = verdicts.partition("/")
    if exceeding not in _DROPS or (conforming or "ok") not in _PASSES:
        raise InputError(
            "a link's policer drops what exceeds its rate and passes the rest, so it cannot "
            f'follow "{verdicts[:40]}"; write drop, or leave the filter out'
        )


def _read(command: TcCommand) -> PastedPolicer:
    own = command.words[command.words.index("police") + 1 :]
    if own and own[0].startswith("0x"):  # as tc shows it: an index first, and counters last
        own = own[1 : own.index("ref") if "ref" in own else None]
    words, found, verdicts = Words("police", own), dict[str, float](), ""
    while words.rest:
        option = words.next_option(_OPTIONS)
        if option == "rate":
            found[option] = words.rate()
        elif option in _SIZES or option == "overhead":
            found[_SIZES.get(option, option)] = words.size()
        elif option in _NOT_MODELLED or (option == "linklayer" and words.word() != "ethernet"):
            raise words.refusal("a link's policer has one rate and one burst, in bytes")
        elif option in _OF_THE_FILTER:
            words.word()
        elif option == "match":
            del words.rest[:2]  # what it matches has been judged with the filter
            while words.rest and words.rest[0] not in _OPTIONS:
                words.word()
        elif option != "linklayer":
            given = option if option in (*_DROPS, *_PASSES) else words.word()
            if option == "action" and (verdicts or not given.startswith((*_DROPS, *_PASSES))):
                raise filters.refusal_of_action(command)
            verdicts = given
    if not (found.get("rate") and found.get("burst")):
        raise InputError("a policer needs a rate and a burst; tc refuses it too")
    _require_plain_verdicts(verdicts or "reclassify")
    # On the way in, Linux has taken Ethernet's header off by then.
    overhead = int(found.get("overhead", 0)) + (
        0 if filters.is_inbound(command) else ETHERNET_BYTES
    )
    return PastedPolicer(
        Allowance(found["rate"], int(found["burst"]), overhead),
        largest_frame=int(found.get("mtu") or _USUAL_FRAME_BYTES),
    )


def policer_of(commands: Sequence[TcCommand], notes: list[str]) -> PastedPolicer | None:
    """Return the one policer that a device's filters have for all of its packets."""
    policing = [each for each in commands if filters.polices(each)]
    for each in policing:
        if not filters.takes_all(each):
            raise InputError(
                f"{filters.describe(each)} has only some packets policed, but a link treats all "
                "traffic alike; match every packet, or give those flows a link of their own"
            )
        if other := next(
            (x for x in commands if x.parent == each.parent and x not in policing), None
        ):
            raise InputError(
                f"{filters.describe(other)} could take packets past the policer, but a link treats "
                "all traffic alike; leave it out"
            )
    found = {(filters.is_inbound(each), _read(each)) for each in policing}
    if len(found) > 1:
        raise InputError(
            "these filters have several policers, but a link has one in each direction; the way "
            "back can have its own, as reverse.netem"
        )
    if any(filters.value_after(each, "protocol") in ("ip", "ipv6") for each in policing):
        notes.append("here one policer takes all traffic, of both IP versions")
    return found.pop()[1] if found else None
