"""Plans a link whose scheme is the kernel's own qdisc.

The daemon's link has only the delay and any netem line. The qdisc behind it has the rate and the
buffer. The plan's schedule describes the two together, so the analysis reads it like any link's.

A shaper passes a packet on in no time. Among hosts' lines that time is most of a round trip, so the
daemon's link adds it. The shaper is then tbf with a bucket of one packet, which lets each packet of
a queue go when its own time has passed.

Under CAKE, or among packets of mixed sizes, a transfer may still differ by one packet's time at a
port. On the real clock the shaper may send 1 ms of packets at once, and a bucket that the user asks
for always sends in no time.
"""

from collections.abc import Mapping
from dataclasses import replace

from fairbed.datapath.discipline import LinkInfo
from fairbed.datapath.errors import InputError
from fairbed.datapath.link.conditions import Conditions, KernelQueue
from fairbed.datapath.link.trace import FULL_PACKET
from fairbed.datapath.system.clock import REAL
from fairbed.datapath.units import Amount, rounded_rate
from fairbed.scenario.reading.document import from_tables
from fairbed.scenario.reading.schedules import schedules
from fairbed.scenario.reading.validation import validate
from fairbed.scenario.schemes import LINUX, LINUX_QDISCS, LinuxScheme, ModuleScheme, in_tcs_words
from fairbed.scenario.tc.device import TcDevice
from fairbed.scenario.tc.qdiscs import QDISCS
from fairbed.scenario.tc.script import TcCommand
from fairbed.scenario.tc.shapers import BUCKET_KEYS
from fairbed.scenario.tc.tree import link_setup
from fairbed.scenario.tc.words import ETHERNET_BYTES, Words
from fairbed.testbed.planning.capacity import passage
from fairbed.testbed.planning.lines import line_notes
from fairbed.testbed.planning.plan import LinkPlan, QdiscPlan

LEAF = 2  # the handle of a qdisc that tc cannot tell the link's buffer
_UNLIMITED_BPS, _UNLIMITED_BUFFER = 1e13, Amount(100_000, packets=True)
_FAR_FASTER = 10  # a line that is this much faster than its shaper takes no queue away from it
_PACKETS_MEMORY_BYTES = 2304  # that Linux charges for one of 1500 bytes
_FQ_CODELS_MEMORY_BYTES = 32 << 20
_REDS_FEWEST_PACKETS = 24  # in its limit, or tc finds no weight for RED's average
_MARK_BY_DEFAULT = {"fq_codel", "cake", "dualpi2"}
_COUNT_NO_MARKS = {"netem", "sfq"}
_QUEUE_BY_FLOW = {"fq_codel", "fq_pie", "cake", "sfq", "fq"}
_DROP_EARLY = {"codel", "pie", "red", "dualpi2"}
_EARLY_DROPS = 0.05  # the part of the packets that those are taken to drop before they are full
# Limits that need no words. A tc that is older than a qdisc can add it only without any.
_USUAL_LIMITS = {"dualpi2": ["limit", "10000"]}
_SETTINGS = LINUX_QDISCS | dict.fromkeys(("fq", "pfifo_head_drop"), "limit {packets}")
_OBEY_THEIR_INTERFACE = {"pfifo_fast", "prio"}
# A module is taken to mark, to queue by flow, or to drop early, if it calls on Linux for these.
_MARKING = r"(INET|IP|IP6)_ECN_set_ce"
_FLOW_HASHES = r"__skb_get_hash\w*|skb_get_hash_perturb|__skb_flow_dissect"
_CLOCKS_AND_DICE = r"ktime_get\w*|jiffies|_*get_random_\w+"


def with_qdisc(
    link: LinkPlan,
    scheme: LinuxScheme,
    values: Mapping[str, object],
    mtu: int,
    clock: str,
    takes_time: bool = False,
) -> tuple[LinkPlan, list[str]]:
    """Return the link with the scheme's qdiscs behind it, and any notes for the user."""
    if isinstance(scheme, ModuleScheme) and clock == REAL:
        raise InputError(
            f"{scheme.name} runs only in a guest, and is never loaded into this machine's kernel, "
            "so it cannot run on the real clock; add --clock virtual"
        )
    _require_plain(link, scheme)
    shaper_bps = scheme.shaper_bps(values)
    line, notes = link.schedule[0], [*line_notes(link, mtu)]
    takes_time &= scheme.is_bare and not line.impairments.get("burst")
    if scheme.is_bare:
        # A timer of the real clock may be late, and HTB would then lose what it cannot catch up.
        step = replace(line, rate_bps=shaper_bps or line.rate_bps)
        late_bytes = step.rate_bps * (1e-3 if clock == REAL else 2e-6) / 8
        one_packet = mtu + step.overhead_bytes
        burst_bytes = int(one_packet + late_bytes if takes_time else max(2 * mtu, late_bytes))
        burst_bytes = int(step.impairments.get("burst") or burst_bytes)
        if scheme.commands[0].kind not in _SETTINGS:
            step = replace(step, buffer=_buffer_that_holds(step, scheme, values, mtu))
        shaping = _shaper_commands(step, burst_bytes, mtu, takes_time)
        shaped, commands = _given_the_link(link, step, scheme.commands[0], shaping, mtu)
    else:
        text = scheme.name.removeprefix(LINUX)
        shaped, commands = _as_written(link, text, scheme, mtu), [*map(_for_tc, scheme.commands)]
        burst_bytes = shaper.burst_bytes if (shaper := TcDevice(text).shaper()) else 0
        if shaper_bps:
            notes.append("a `linux:` scheme with a rate of its own has its own limit for a buffer")
    step = shaped.schedule[0]
    if (shaper_bps or 0) > line.rate_bps or step.overhead_bytes < line.overhead_bytes:
        raise InputError(
            f"{link.scheme} would outrun a link of {rounded_rate(line.rate_bps)} with an overhead "
            f"of {line.overhead_bytes}; leave out its own rate and overhead, to take the link's"
        )
    ahead = line  # with no shaper, as behind netem alone, the daemon keeps the rate and the queue
    if scheme.is_bare or shaper_bps:
        keeps_rate = line.rate_bps >= _FAR_FASTER * step.rate_bps and not takes_time
        rate_bps = line.rate_bps if keeps_rate else _UNLIMITED_BPS
        ahead = line.changed({"rate": rate_bps, "buffer": _UNLIMITED_BUFFER, "burst": 0})
    kinds = {each.kind for each in scheme.commands}
    words = {word for each in scheme.commands for word in each.words}
    marks_by_default = bool(kinds & _MARK_BY_DEFAULT) and "noecn" not in words
    marks = marks_by_default or bool({"ecn", "ce_threshold"} & words)
    qdisc = QdiscPlan(
        commands=tuple(commands),
        ahead=ahead,
        extra_bytes=line.overhead_bytes if " stab " in commands[0] else ETHERNET_BYTES,
        burst_bytes=burst_bytes,
        may_mark=marks,
        has_netem="netem" in kinds,
        counts_marks=not (marks and kinds & _COUNT_NO_MARKS),
        one_queue=None if ahead is line else _one_queue(scheme, step),
        sending_bps=step.rate_bps if takes_time else 0.0,
        kinds=frozenset(each.kind for each in scheme.commands if each.subject == "qdisc") - {""},
    )
    planned = replace(shaped, buffer=step.buffer, qdisc=qdisc)
    if isinstance(scheme, ModuleScheme):
        return _with_module(planned, scheme, values, line=line, mtu=mtu, notes=notes)
    if scheme.is_bare and not kinds & _SETTINGS.keys():
        if not kinds & _OBEY_THEIR_INTERFACE:
            notes.append(
                f"{scheme.name} gets the link's buffer only as its interface's tx_queue_len; if it "
                "has a limit of its own, write that in tc's words after its name"
            )
        counts_marks = bool(kinds & _OBEY_THEIR_INTERFACE)
        qdisc = replace(qdisc, queue_length=_packets(step, mtu), counts_marks=counts_marks)
    return replace(planned, qdisc=qdisc), notes


def _packets(step: Conditions, mtu: int) -> int:
    return max(int(step.buffer.in_packets(mtu)), 1)


def _buffer_that_holds(
    line: Conditions, scheme: LinuxScheme, values: Mapping[str, object], mtu: int
) -> Amount:
    """Return the link's buffer as the qdisc counts it, or a module's own limit if that is less."""
    packets, size = _packets(line, mtu), int(line.buffer.in_bytes(mtu))
    if not isinstance(scheme, ModuleScheme):
        return Amount(packets, packets=True)
    limit = scheme.module.limits[scheme.commands[0].kind]
    if not scheme.module.changed(scheme.module_recipe(values).values) and limit.own:
        packets, size = min(packets, limit.own), min(size, limit.own)
    if limit.obeys == "bytes":
        return Amount(size)
    return Amount(packets if limit.obeys == "packets" else _packets(line, mtu), packets=True)


def _with_module(
    link: LinkPlan,
    scheme: ModuleScheme,
    values: Mapping[str, object],
    *,
    line: Conditions,
    mtu: int,
    notes: list[str],
) -> tuple[LinkPlan, list[str]]:
    """Give a module's qdisc the link's buffer in the way that it obeys, or say that it has none."""
    module, recipe = scheme.module, scheme.module_recipe(values)
    limit = module.limits[scheme.commands[0].kind]
    wanted = {"packets": _packets(line, mtu), "bytes": int(line.buffer.in_bytes(mtu))}
    if limit.obeys == "nothing":
        notes.append(
            f"{scheme.name} obeys neither sch->limit nor its interface's tx_queue_len, so the "
            "link's buffer does not apply to it"
        )
    elif limit.own < wanted.get(limit.obeys, 0):
        unless = ", unless its parameters raise that" if module.changed(recipe.values) else ""
        notes.append(
            f"{scheme.name} holds at most {limit.own} {limit.obeys}, which is less than the link's "
            f"buffer{unless}"
        )
    may_mark = module.uses(_MARKING)
    if ecn := scheme.parameters().get("ecn"):
        may_mark = ecn.parse(values.get("ecn", ecn.default)) not in (0, "")
    assert link.qdisc is not None
    qdisc = replace(
        link.qdisc,
        may_mark=may_mark,
        counts_marks=False,
        kinds=frozenset(),
        module=recipe,
        queue_length=wanted["packets"],
        most_limit=wanted.get(limit.obeys),
    )
    return replace(link, qdisc=qdisc), notes


def _one_queue(scheme: LinuxScheme, step: Conditions) -> KernelQueue | None:
    """Describe the qdisc to the noise. Flows with queues of their own cannot fall into step."""
    kinds = {each.kind for each in scheme.commands}
    by_flow, drops_early = bool(kinds & _QUEUE_BY_FLOW), bool(kinds & _DROP_EARLY)
    if isinstance(scheme, ModuleScheme):
        by_flow, drops_early = map(scheme.module.uses, (_FLOW_HASHES, _CLOCKS_AND_DICE))
    if by_flow:
        return None
    early = 1 + _EARLY_DROPS if drops_early else 1
    return KernelQueue(step.rate_bps * early, step.buffer)


def _require_plain(link: LinkPlan, scheme: LinuxScheme) -> None:
    """The daemon can impair packets only ahead of the queue, where a netem line does."""
    first = link.schedule[0]
    allowed = "overhead", "distribution", "jitter_reorders", "police", *first.keys_ahead
    if scheme.is_bare and scheme.commands[0].kind != "cake":  # its shaper is made from the link
        allowed += BUCKET_KEYS
    elif not first.impairments.get("burst"):
        allowed += BUCKET_KEYS[1:]
    found = [key for key, value in first.impairments.items() if value and key not in allowed]
    if first.netem and (first.netem.holds_queue or not scheme.is_bare):
        found.append("a netem line with a rate" if scheme.is_bare else "tc's lines too")
    if link.trace or len(link.schedule) > 1:
        found.append("a trace" if link.trace else "a schedule")
    if found:
        advice = "write an impairment as the link's netem line, or "
        if found[-1] not in first.impairments:
            advice = ""
        elif found[-1] in BUCKET_KEYS:
            advice = f"write the rate and the bucket as a {LINUX}tbf line, or "
        raise InputError(
            f'{link.scheme} needs a steady link, but the one from "{link.ends[0]}" to '
            f'"{link.ends[1]}" has {found[-1]}; {advice}put that on a link of its own, with '
            'scheme = "fifo"'
        )


def _given_the_link(
    link: LinkPlan, step: Conditions, qdisc: TcCommand, shaping: list[str], mtu: int
) -> tuple[LinkPlan, list[str]]:
    """Give one qdisc the link's rate and buffer. The user's words come last, and so win."""
    packets, rate = _packets(step, mtu), f"{step.rate_bps:.0f}bit"
    if qdisc.kind not in _SETTINGS:
        beneath = f"qdisc add dev {{}} parent 1:1 handle {LEAF:x}: {qdisc.kind}"
        commands = [*shaping, " ".join([beneath, *qdisc.words])]
        return replace(link, schedule=(step,)), commands
    memory = min(packets * _PACKETS_MEMORY_BYTES * max(mtu, FULL_PACKET) // FULL_PACKET, 2**31 - 1)
    words = _SETTINGS[qdisc.kind].format(
        packets=packets,
        bytes=int(step.buffer.in_bytes(mtu)),
        memory=int(memory),
        usual_memory=max(2 * int(memory), _FQ_CODELS_MEMORY_BYTES),
        rate=rate,
        overhead=step.overhead_bytes,
        usual_packet=min(mtu, int(step.buffer.in_bytes(mtu)) // _REDS_FEWEST_PACKETS),
    ).split()  # fmt: skip
    if qdisc.kind == "cake":  # it has a shaper of its own
        text = " ".join(["cake", *words, *qdisc.words])
        return _like_fairbeds(link, text), [f"qdisc add dev {{}} root {text}"]
    limit = Words(qdisc.kind, _after_last("limit", [*words, *qdisc.words]))
    in_bytes = "{bytes}" in _SETTINGS[qdisc.kind]
    buffer = Amount(limit.size()) if in_bytes else Amount(limit.packets(), packets=True)
    words = [*([] if words == _USUAL_LIMITS.get(qdisc.kind) else words), *qdisc.words]
    return replace(link, schedule=(replace(step, buffer=buffer),)), [
        *shaping,
        f"qdisc add dev {{}} parent 1:1 {qdisc.kind} {' '.join(words)}",
    ]


def _shaper_commands(step: Conditions, burst_bytes: int, mtu: int, takes_time: bool) -> list[str]:
    """Write HTB with the link's rate, or tbf for a bucket of tokens that works as tbf's does."""
    root = "qdisc add dev {} root handle 1:"
    if more := step.overhead_bytes - ETHERNET_BYTES:  # tc refuses a table that changes nothing
        root += f" stab overhead {more}"
    own = f"rate {step.rate_bps:.0f}bit burst {burst_bytes}"
    has_bucket = bool(step.impairments.get("burst"))
    peak = step.impairments.get("peak") if has_bucket else None
    if takes_time or (has_bucket and not step.impairments.get("overdraft")):
        if peak and peak.burst_bytes < mtu + step.overhead_bytes:
            raise InputError("Linux's tbf drops packets that are larger than the burst of its peak")
        top = f" peakrate {peak.rate_bps:.0f}bit mtu {peak.burst_bytes}" if peak else ""
        return [f"{root} tbf {own} limit {burst_bytes}{top}"]  # the qdisc beneath has the queue
    top = f"cburst {burst_bytes}"
    if peak:
        top = f"ceil {peak.rate_bps:.0f}bit cburst {max(peak.burst_bytes, 1)}"
    return [f"{root} htb default 1", f"class add dev {{}} parent 1: classid 1:1 htb {own} {top}"]


def _after_last(word: str, words: list[str]) -> list[str]:
    return words[len(words) - words[::-1].index(word) :]


def _as_written(link: LinkPlan, text: str, scheme: LinuxScheme, mtu: int) -> LinkPlan:
    """Describe the link that the lines make, as fairbed's own reading of them has it."""
    if any(each.kind in QDISCS for each in scheme.commands):
        if shaper := in_tcs_words(text).shaper:
            shaper.require_room(mtu)
        return _like_fairbeds(link, text)
    line = link.schedule[0]
    table = {"from": "a", "to": "b", "netem": text}
    table |= {} if "delay" in link_setup(text).keys else {"delay": "0s"}
    table |= {} if scheme.rate_bps else {"rate": f"{line.rate_bps:.0f}bit"}
    spec = validate(from_tables({"mtu": mtu, "link": [table]}), live=True).spec
    step = schedules(spec)["a", "b"][0]
    if (
        not scheme.rate_bps
    ):  # the daemon keeps the rate, and netem's losses and copies come after it
        rate_bps = line.rate_bps * (passage(step, is_ecn_capable=True).queued or 1.0)
        step = step.changed(
            {"rate": rate_bps, "overhead": line.overhead_bytes, "buffer": line.buffer}
        )
    delay_s = line.delay_s + step.delay_s
    if line.police and step.police:
        raise InputError(f"both the link and {link.scheme} have a policer; keep one")
    step = step.changed({"police": line.police or step.police})
    return replace(link, schedule=(replace(step, delay_s=delay_s, up=line.up),))


def _like_fairbeds(link: LinkPlan, text: str) -> LinkPlan:
    """Return the link with the rate, framing and limit of fairbed's scheme for these lines."""
    twin, line = in_tcs_words(text), link.schedule[0]
    kind, params = twin.recipes({})[0].load()
    rate_bps, framing = twin.shaper_bps({}), kind.framing(params)
    if rate_bps is None:
        raise InputError(f"{link.scheme} has no rate; leave out unlimited, to take the link's")
    overhead = twin.shaper.overhead_bytes if twin.shaper else max(params.overhead, 0)
    step = line.changed({"rate": rate_bps, "overhead": overhead})
    if twin.shaper:
        step = step.changed(twin.shaper.on(step))
    buffer = twin.buffer or kind.memory_limit(params, LinkInfo(rate_bps, line.buffer))
    return replace(link, schedule=(replace(step, buffer=buffer),), framing=framing)


def _for_tc(command: TcCommand) -> str:
    """Write a command again, for the testbed's own interface."""
    place = "root" if command.parent in ("", "root") else f"parent {command.parent}"
    if command.verb and command.handle and not command.parent:
        place = ""
    if command.handle:
        place += f" {'classid' if command.subject == 'class' else 'handle'} {command.handle}"
    words = " ".join([command.kind, *command.words])
    return f"{command.subject} {command.verb or 'add'} dev {{}} {place} {words}"
