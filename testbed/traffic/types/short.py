"""`short`: TCP transfers that arrive at random, each timed from its SYN to its last byte."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Self

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import param
from fairbed.datapath.units import parse_number
from fairbed.scenario.flow_keys import CommonKeys
from fairbed.scenario.values import Bytes, Columns, FileName, Name, Names, bounded, keyword
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.demand import Demand, transfer_bits
from fairbed.testbed.traffic.flow import Flow
from fairbed.testbed.traffic.observation import Observation
from fairbed.testbed.traffic.types.over_tcp import OverTcp
from fairbed.testbed.traffic.types.tcp import Tcp
from fairbed.testbed.traffic.types.transfers import Transferring

_MOST_LOAD = 2


def _load(value: object) -> float:
    text = str(value).strip()
    load = parse_number(text[:-1]) / 100 if text.endswith("%") else parse_number(value)
    if _MOST_LOAD < load <= 100 and not text.endswith("%"):
        raise InputError(f'it is a part of the capacity; write {load / 100:g}, or "{load:g}%"')
    return load


_Arrivals = Annotated[float, bounded(parse_number, 0.001, 10_000, "from 0.001 to 10000 a second")]
_Shape = Annotated[float, bounded(parse_number, 1.001, 100, "above 1, or the mean is infinite")]
_Load = Annotated[float, bounded(_load, 1e-6, _MOST_LOAD, "above 0 and at most 2, like 0.6")]
_Joining = Annotated[str, keyword("lines", "steps")]


@dataclass(frozen=True)
class Short(OverTcp):
    """TCP transfers that begin at random, each on a new connection.

    One seed gives every scheme the same transfers. `stop` ends only the arrivals. With `load`,
    `sizes` or many hosts, the flow is then measured until its last transfer ends. Otherwise it is
    measured up to `stop`.
    """

    arrivals: _Arrivals | None = param(
        None, "How many transfers begin in a second. By default it is 10."
    )
    transfer: Bytes | None = param(None, "The bytes in each transfer. By default it is 20 kB.")
    pareto: _Shape | None = param(
        None, "Draws the sizes from a Pareto distribution with this shape, whose mean is `transfer`"
    )
    load: _Load | None = param(
        None,
        "The part of a capacity that the data offers, in place of `arrivals`. Headers come on "
        "top, and add 3.6% to full packets of IPv4. Among many hosts that all have a line, the "
        "capacity is that of the senders' lines together, or of the receivers' if that is less. "
        "Otherwise it is the rate at which the flow would fill its busiest link. Rates count as "
        "they are when the flow starts, and Wi-Fi counts with full aggregates.",
    )
    between: Names | None = param(
        None,
        '`"all"` or a list of hosts, in place of `from` and `to`. Each pair of two different '
        "hosts is equally likely. Such a flow takes no `rtt` and no `access`, and its "
        "`base_rtt_ms` is that of its longest pair.",
    )
    sizes: FileName | None = param(
        None,
        "A distribution of sizes: the name of a bundled one, or a file relative to the scenario's",
    )
    sizes_unit: Name | None = param(
        None, "The unit of that file's sizes: `B`, `kB`, `packets`, or an amount like `1000B`"
    )
    sizes_columns: Columns | None = param(
        None, "Its columns of sizes and of parts, by their headings or their numbers from 1"
    )
    sizes_joined_by: _Joining | None = param(
        None,
        "`lines` joins its points with straight lines. With `steps`, only the listed sizes occur.",
    )

    name = "short"
    shared_keys = Tcp.shared_keys
    pools_hosts = has_transfers = has_many_connections = True

    def completed(self) -> Self:
        return replace(
            self,
            arrivals=self.arrivals or (None if self.load else 10.0),
            transfer=self.transfer or (None if self.sizes else 20_000),
        )

    def problems(self, keys: CommonKeys) -> Iterator[tuple[str, str]]:
        yield from super().problems(keys)
        for key, other in (("arrivals", "load"), ("transfer", "sizes"), ("pareto", "sizes")):
            if getattr(self, key) and getattr(self, other):
                yield key, f"{other} settles that already; keep one of them"

    def estimates_times(self, flow: Flow) -> bool:
        return not (self.load or self.sizes or flow.is_among_many)

    def sender(self, flow: Flow) -> type:
        return _ShortSender

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        """Data can arrive a round trip and a half after the SYN."""
        payload = flow.family.tcp_payload(flow.size)
        empty_bits = 4 * 8 * (flow.size - payload)  # the SYN, the FIN, and an ACK after each
        transfers = [
            (x.start_s + 1.5 * flow.rtt_s, transfer_bits(x.size, flow.size, payload) + empty_bits)
            for x in seen.log.transfers or ()
        ]
        return Demand(seen.mean_packet_bytes(), window_bits=flow.window_bits, transfers=transfers)


class _ShortSender(Transferring[Short]):
    """All its draws are made in the order of the arrivals, so no scheme can change them."""

    def numbers_ports(self) -> bool:
        """Linux would not reuse a port for a minute, and a large workload soon has used all."""
        return self.context.has_ecmp or self.flow.is_among_many or bool(self.flow.type.load)

    def start(self, start_s: float, stop_s: float) -> None:
        assert self.flow.offer is not None
        arrivals = timing.poisson(start_s, stop_s, self.flow.offer.per_second, self.rng)
        self.loop.at_each(arrivals, self._arrive)

    def _arrive(self, due_s: float) -> None:
        keys, offer, rng = self.flow.type, self.flow.offer, self.rng
        if offer and offer.sizes:
            size = max(round(offer.sizes.at(rng.random())), 1)
        else:
            size = timing.transfer_bytes(keys.transfer or 1, keys.pareto, rng)
        self.begin(size, *self._draw_pair())

    def _draw_pair(self) -> tuple[int, int]:
        """Every pair of two different hosts is as likely as any other."""
        while self.flow.is_among_many:
            source, sink = map(self.rng.randrange, (len(self.sources), len(self.sinks)))
            if self.sources[source].host != self.sinks[sink].host:
                return source, sink
        return 0, 0
