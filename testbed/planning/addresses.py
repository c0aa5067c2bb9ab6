"""Hands out 198.18.0.0/15 in nested blocks, so that one route covers a host and one a router.

Within a host's block, flows' senders get even addresses and their receivers odd ones. A one-bit
test can then keep packets out of a daemon that has nothing to do for them.
"""

from ipaddress import IPv4Address, IPv4Network

from fairbed.datapath.errors import InputError

POOL = IPv4Network("198.18.0.0/15")
_RESERVED = 4  # at the start of each block, for the node's own addresses


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _pack(sizes: dict[str, int], start: int) -> dict[str, IPv4Network]:
    """Largest first, which keeps every block aligned."""
    blocks = {}
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        blocks[name] = IPv4Network((start, 33 - sizes[name].bit_length()))
        start += sizes[name]
    return blocks


class Addresses:
    def __init__(self, ends: dict[str, dict[str, int]], sparing: bool = False) -> None:
        """`ends` has, for each router, how many flows end at each of its hosts.

        If `sparing`, the testbed takes only what it needs from the pool's end. Some proxies hand
        out made-up addresses from its start, and a program behind the link may have to reach them.
        """
        inner = {
            router: {host: _power_of_two(_RESERVED + 2 * count) for host, count in hosts.items()}
            | {"": _RESERVED}
            for router, hosts in ends.items()
        }
        sizes = {router: _power_of_two(sum(hosts.values())) for router, hosts in inner.items()}
        if sum(sizes.values()) > POOL.num_addresses:
            raise InputError(f"the hosts and flows do not fit in {POOL}; use fewer")
        self.pool = POOL
        if sparing:
            size = _power_of_two(sum(sizes.values()))
            self.pool = _pack({"": size}, int(POOL.broadcast_address) + 1 - size)[""]
        self.routers = _pack(sizes, int(self.pool.network_address))
        self.own: dict[str, IPv4Network] = {}
        self.hosts: dict[str, IPv4Network] = {}
        for router, block in self.routers.items():
            self.hosts |= _pack(inner[router], int(block.network_address))
            self.own[router] = self.hosts.pop("")
        self.used = dict.fromkeys(self.hosts, _RESERVED)

    def of_router(self, router: str) -> tuple[str, str]:
        """The core's address and the edge's."""
        return str(self.own[router][1]), str(self.own[router][2])

    def of_host(self, host: str) -> str:
        return str(self.hosts[host][2])

    def take(self, host: str, odd: bool) -> str:
        address: IPv4Address = self.hosts[host][self.used[host] + odd]
        self.used[host] += 2
        return str(address)
