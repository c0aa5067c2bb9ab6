"""`probe`: small echoes that show the delay under load. An instrument, and not a contender."""

import contextlib
import math
import socket
import struct
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fairbed.datapath.params import param
from fairbed.scenario.values import Interval
from fairbed.testbed.measurement import SenderLog
from fairbed.testbed.traffic import timing
from fairbed.testbed.traffic.demand import Demand
from fairbed.testbed.traffic.flow import Figures, Flow
from fairbed.testbed.traffic.observation import Observation, percentiles_ms
from fairbed.testbed.traffic.stamps import Stamps
from fairbed.testbed.traffic.types.udp import Datagrams, Echoed

_STAMPS = struct.Struct("=dd")  # when it was sent; and that, plus the time spent in the echo


@dataclass(frozen=True)
class Probe(Echoed):
    """Small echoes that show the delay under load. It is left out of Jain's index."""

    every: Interval = param(0.05, "The time between echoes")

    name = "probe"
    is_steady = True
    shared_keys = {"size": 64}
    contends = False

    def sender(self, flow: Flow) -> type:
        return _Prober

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        return Demand(flow.size, 8 * flow.size / self.every)

    def demand_back(self, flow: Flow, seen: Observation) -> Demand:
        return Demand(flow.size, answers=1.0)

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        assert isinstance(seen.log, _Probes)
        firsts = dict(reversed(seen.log.echoes))  # a link may have duplicated some
        rtts_s = [rtt_s for sent_s, rtt_s in firsts.items() if sent_s >= seen.warmup_s]
        rtts, loss = percentiles_ms(rtts_s), seen.missing(seen.log.sent, len(rtts_s))
        latest = {bisect_right(seen.times_s, at): round(1e3 * s, 3) for at, s in seen.log.echoes}
        out = seen.balance.held + seen.balance.echoes_held
        note = f'{out} probes of "{flow.name}" were still queued, and are not in its figures'
        return Figures(
            {
                "rtt_percentiles_ms": rtts,
                "rtt_ms": rtts and rtts["p50"],
                "loss": loss,
                "rpm": rpm(rtts_s),
            },
            {"rtt_ms": [latest.get(index) for index in range(1, len(seen.times_s))]},
            [note] if out else [],
        )


def rpm(rtts_s: list[float]) -> int | None:
    """Round trips a minute: the "foreign" term of draft-ietf-ippm-responsiveness, which leaves
    out the slowest 5%.
    """
    kept = sorted(rtts_s)[: math.ceil(0.95 * len(rtts_s))]
    return round(60 * len(kept) / sum(kept)) if kept else None


@dataclass(frozen=True)
class _Probes(SenderLog):
    sent: int = 0  # after the warm-up


class _Prober(Datagrams[Probe]):
    """Echoes small datagrams, like ping, leaving out the generator's own reaction time."""

    def setup(self) -> None:
        super().setup()
        self.stamps = Stamps(self.loop, self.sink, self.sock)
        self.sent_s: list[float] = []
        self.echoes: list[tuple[float, float]] = []
        self.loop.watch(self.sink.fileno(), self._echo)
        self.loop.watch(self.sock.fileno(), self._returned)
        self.loop.keep_collecting(self.sock)

    def times(self, start_s: float, stop_s: float) -> Iterator[float]:
        return timing.jittered(start_s, stop_s, self.flow.type.every, self.rng)

    def head(self, time_s: float) -> bytes:
        self.sent_s.append(time_s)
        return _STAMPS.pack(time_s, time_s)

    def _echo(self) -> None:
        for sent_s, age_s, sender in self._receive(self.sink):
            stamps = _STAMPS.pack(sent_s, self.loop.now() - age_s)
            with contextlib.suppress(OSError):
                self.sink.sendto(stamps + self.payload[_STAMPS.size :], sender)

    def _returned(self) -> None:
        self.echoes += [(sent_s, age_s) for sent_s, age_s, _ in self._receive(self.sock)]

    def _receive(self, sock: socket.socket) -> Iterator[tuple[float, float, Any]]:
        """Yield each probe's time of sending, its time under way to the kernel, and its sender."""
        for each in self.stamps.receive(sock, _STAMPS.size):
            sent_s, origin_s = _STAMPS.unpack(each.data)
            yield sent_s, each.time_s - origin_s, each.sender

    def log(self, name: str) -> SenderLog:
        self._returned()
        return _Probes(echoes=self.echoes, sent=self.count_measured(self.sent_s))
