"""A router's nftables table. One function installs it, repairs it, and follows a reload.

Each rule has a comment that says what it is, so a dump shows which are missing. Chains stay while
the router runs: whenever a base chain is removed, the kernel drops every packet that is queued.

The router's own ICMP errors and refusals of TCP pass at once, since Linux would drop some of them
on their way into the queue. The tables stay behind only if the service and its daemon are killed
together. That holds up no packet, and the next start replaces them.
"""

import socket
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pyroute2 import NetlinkError

from fairbed.datapath.errors import SetupError
from fairbed.datapath.family import IPV4, IPV6
from fairbed.datapath.packet import TCP
from fairbed.datapath.system import netlink
from fairbed.router.daemon import ShapedInterface, delete_tables
from fairbed.router.lease import LEASE_S, Lease
from fairbed.testbed.network import rules

_LEASE = "lease"  # the name of its set, its chain and its rule
_BEFORE_ANY_FIREWALL = -500
# The router's own answer to a packet shares that packet's entry in conntrack. If the entry is new,
# Linux drops the answer in place of queueing it. So these pass, ahead of the rules that queue.
_UNQUEUED = {
    "icmp errors": rules.icmp_error(IPV4),
    "icmpv6 errors": rules.icmp_error(IPV6),
    "resets": rules.refuses_connection(),
}


@dataclass(frozen=True)
class _QueueRule:
    hook: str
    number: int
    interface: str
    returning: bool = False  # it takes the TCP that arrives, and not all that leaves

    def comment(self) -> str:
        return f"{self.hook} {self.number} {zlib.crc32(ascii(self.interface).encode()):x}"

    def match(self) -> rules.Expressions:
        if self.returning:
            return rules.arrives_on(self.interface) + rules.protocol(TCP)
        return rules.leaves_on(self.interface)


def _queue_rules(interfaces: Mapping[str, ShapedInterface]) -> Iterator[_QueueRule]:
    """Yield the rules that feed each interface's queues.

    The forward hook sees a subscriber's own address, before NAT on the way out and after it on the
    way in.
    """
    for name, interface in interfaces.items():
        for queue in interface.ports.values():
            returning = queue != interface.leaving
            for hook in ("forward", "input" if returning else "output"):
                yield _QueueRule(hook, queue.number, interface=name, returning=returning)


class Ruleset:
    def __init__(self, table: str, priority: int, lease: Lease | None) -> None:
        self.table, self.priority, self.lease = table, priority, lease
        self.sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_NETFILTER)

    def ensure(self, interfaces: Mapping[str, ShapedInterface]) -> bool:
        """Leave just the rules for these interfaces, and return whether anything had to change."""
        try:
            return self._ensure(_queue_rules(interfaces))
        except (NetlinkError, OSError) as error:
            raise SetupError(f"cannot write the table {self.table} ({error})") from error

    def _ensure(self, wanted: Iterator[_QueueRule]) -> bool:
        missing: dict[str, _QueueRule | None] = {_LEASE: None} if self.lease else {}
        missing |= dict.fromkeys(_UNQUEUED) | {rule.comment(): rule for rule in wanted}
        present = list(netlink.rules_of(self.sock, self.table))
        keeps_order = _UNQUEUED.keys() <= {comment for _, _, comment in present}
        strays = []
        for chain, handle, comment in present:
            if keeps_order and comment in missing:
                del missing[comment]
            else:
                strays.append((chain, handle))
        if not missing and not strays:
            return False
        with rules.RuleTable(self.table) as table:
            if self.lease and missing:
                table.add_expiring_set(_LEASE, LEASE_S)
            for comment, rule in missing.items():
                self._add(table, comment, rule)
            for chain, handle in strays:
                table.delete_rule(chain, handle)
        return True

    def _add(self, table: rules.RuleTable, comment: str, rule: _QueueRule | None) -> None:
        if rule is not None:
            match = rule.match() + (rules.while_filled(_LEASE) if self.lease else [])
            table.queue(
                rule.hook, rule.number, match, bypass=True, priority=self.priority, comment=comment
            )
        elif comment in _UNQUEUED:
            match = _UNQUEUED[comment]
            table.add("output", match, rules.accept(), priority=self.priority, comment=comment)
        elif self.lease is not None:
            renewal = rules.marked(self.lease.mark), rules.fill(_LEASE), rules.drop()
            table.add(
                "output", *renewal, priority=_BEFORE_ANY_FIREWALL, chain=_LEASE, comment=comment
            )

    def close(self) -> None:
        self.sock.close()
        delete_tables(self.table)
