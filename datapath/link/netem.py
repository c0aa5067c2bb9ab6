"""Linux's netem, as the stage ahead of a link's queue.

    duplicate, lose, corrupt ── limit ── reorder, or delay ── slots ── the link's queue and rate

A copy goes through the same stages by itself. netem's own rate is the link's, which comes to the
same as long as delays keep their order.
"""

import math
from collections import Counter
from collections.abc import Callable
from heapq import heappop, heappush
from random import Random

from fairbed.datapath.discipline import Drop
from fairbed.datapath.link.conditions import Conditions, NetemStages
from fairbed.datapath.link.impairments import Fate, Impairment, impairments
from fairbed.datapath.link.impairments.jitter import DISTRIBUTIONS
from fairbed.datapath.packet import Packet

COPY_HANDLE = -1  # the kernel knows nothing of a copy
_TABLE_SIZE = 4096  # of tc's distributions
_ETHERNET_BYTES = 14
_GOOD, _GOOD_IN_BURST, _LOST_IN_BURST, _LOST_ALONE = range(4)


class _Correlated(Random):
    """Each number is a mix of a fresh one and the last. That pulls them all towards a half."""

    def __init__(self, seed: float) -> None:
        super().__init__(seed)
        self.part = 0.0
        self.last = super().random()

    def random(self) -> float:
        self.last = (1 - self.part) * super().random() + self.part * self.last
        return self.last

    def getrandbits(self, k: int, /) -> int:
        """With this defined, choices among whole numbers do not go through `random`."""
        return super().getrandbits(k)


def _four_states(chances: tuple[float, ...], rng: Random) -> Impairment:
    """After Salsano, Ludovici, Ordine and Giannuzzi, "Definition of a general and intuitive loss
    model for packet networks".
    """
    p13, p31, p32, p23, p14 = chances
    moves = {
        _GOOD: ((p14, _LOST_ALONE), (p14 + p13, _LOST_IN_BURST)),
        _GOOD_IN_BURST: ((p23, _LOST_IN_BURST),),
        _LOST_IN_BURST: ((p32, _GOOD_IN_BURST), (p32 + p31, _GOOD)),
        _LOST_ALONE: ((1.0, _GOOD),),
    }
    state = _GOOD

    def lose(fate: Fate) -> None:
        nonlocal state
        drawn = rng.random()
        state = next((to for below, to in moves[state] if drawn < below), state)
        fate.lost |= state in (_LOST_IN_BURST, _LOST_ALONE)

    return lose


class Netem:
    def __init__(
        self, rng: Random, lose: Callable[[Packet, str], None], copies: list[Packet]
    ) -> None:
        self.rng, self.lose, self.copies = rng, lose, copies
        self.draws = [_Correlated(rng.random()) for _ in NetemStages().correlation]
        self.waiting: list[tuple[float, int, float, Packet]] = []  # each with its time in a queue
        self.hastened: list[Packet] = []  # reordered ones, for the link to take at once
        self.held = self.order = self.since_reorder = self.marks = 0
        self.latest = 0.0
        self.impaired = Counter[str]()
        self.next_try = math.inf  # at which packets may leave
        self.slot_at = self.slot_packets = self.slot_bytes = 0.0
        self.stages = NetemStages(limit=-1)  # until it is configured
        self.settings: dict[str, object] = {}

    def configure(self, conditions: Conditions, now: float) -> None:
        stages = conditions.netem or NetemStages(limit=0)
        settings = {key: conditions.impairments.get(key) for key in (*stages.keys, "loss_burst")}
        self.conditions = conditions
        self.delay_s = conditions.delay_s if "delay" in stages.keys else 0.0
        if (stages, settings) == (self.stages, self.settings):
            return
        self.stages, self.settings = stages, settings
        for draws, part in zip(self.draws, stages.correlation, strict=True):
            draws.part = part
        self.losses = self._made(self.draws[1], "loss", "loss_burst") + self._made(
            self.rng, "gemodel"
        )
        if stages.loss_state:
            self.losses.append(_four_states(stages.loss_state, self.rng))
        self.duplicates = self._made(self.draws[2], "duplicate")
        self.damages = self._made(self.draws[4], "corrupt")
        self.slot_at = now
        self._refill_slot()

    def _made(self, rng: Random, *keys: str) -> list[Impairment]:
        return impairments({key: self.settings.get(key) for key in keys}, rng)

    def _setting(self, key: str) -> float:
        value = self.settings.get(key)
        return value if isinstance(value, int | float) else 0.0

    def enqueue(self, packet: Packet, now: float, queued: int) -> None:
        """`queued` packets are behind this stage, and count against its limit."""
        self.next_try = now  # Linux tries at each arrival, also at one that it drops
        fate = Fate(packet)
        for impair in self.losses + (self.duplicates if packet.handle != COPY_HANDLE else []):
            impair(fate)
        if fate.lost and self.stages.ecn and packet.set_congestion_experienced():
            fate.lost = False
            self.marks += 1
        if fate.lost and not fate.copies:  # a packet that is both lost and copied goes out once
            self.lose(packet, Drop.LINK_LOSS)
            return
        if 0 < self.stages.limit <= self.held + queued:
            self.lose(packet, Drop.OVERFLOW)
            return
        if fate.copies and not fate.lost:
            self.copies.append(copy := Packet(packet.wire(), packet.size, now, COPY_HANDLE))
            self.impaired["duplicated"] += 1
            self.enqueue(copy, now, queued)
        for damage in self.damages:
            damage(fate)
        self.impaired["corrupted"] += fate.damaged
        self._hold(packet, now)

    def _hold(self, packet: Packet, now: float) -> None:
        chance = self._setting("reorder")
        if chance and self.since_reorder >= self.stages.gap - 1 and self.draws[3].random() < chance:
            self.since_reorder = 0
            self.impaired["reordered"] += self.latest > now
            self.hastened.append(packet)
            return
        self.since_reorder += 1
        due = now + self.delay_s + self._jitter_s()  # one that is due in the past goes first
        ready = max(due, now)
        if "rate" in self.stages.keys or not self.conditions.impairments.get("jitter_reorders"):
            due = max(ready, self.latest)
        elif due < self.latest:
            self.impaired["reordered"] += packet.segments
        queued_s = max(due - ready, 0.0)
        if self.stages.paces_itself:
            size = self.stages.in_cells(packet.size + self.conditions.overhead_bytes)
            due += 8 * size / self.conditions.rate_bps
        self.latest = max(self.latest, due)
        self.order += 1
        self.held += packet.segments
        heappush(self.waiting, (due, self.order, queued_s, packet))

    def _jitter_s(self) -> float:
        """Linux takes a remainder of the random number, which all but erases a correlation."""
        if not (jitter_s := self._setting("jitter")):
            return 0.0
        drawn = int(self.draws[0].random() * 2**32)
        name = self.conditions.impairments.get("distribution") or "uniform"
        values = max(round(2e9 * jitter_s), 1) if name == "uniform" else _TABLE_SIZE
        return jitter_s * DISTRIBUTIONS[name]((drawn % values + 0.5) / values)

    def _refill_slot(self) -> None:
        self.slot_packets = self.stages.slot_packets or math.inf
        self.slot_bytes = self.stages.slot_bytes or math.inf

    def _next_slot(self, now: float) -> None:
        first, second = self.stages.slot
        if name := self.stages.slot_distribution:
            self.slot_at = now + first + second * DISTRIBUTIONS[name](self.rng.random())
        else:
            self.slot_at = now + self.rng.uniform(first, second)
        self._refill_slot()

    def dequeue(self, now: float) -> tuple[Packet, float] | None:
        """A packet that may leave, with the time for which it waited for netem's own rate."""
        self.next_try = math.inf
        if not self.waiting:
            return None
        due, _, queued_s, packet = self.waiting[0]
        if self.stages.slot:
            if self.slot_at < due:
                self._next_slot(now)
            due = max(due, self.slot_at)
        if due > now:
            self.next_try = due
            return None
        heappop(self.waiting)
        self.held -= packet.segments
        self.next_try = now
        if self.stages.slot:
            self.slot_packets -= 1
            self.slot_bytes -= packet.size + _ETHERNET_BYTES
            if self.slot_packets <= 0 or self.slot_bytes <= 0:
                self._next_slot(now)
        return packet, queued_s

    def flush(self) -> list[Packet]:
        packets = [entry[3] for entry in self.waiting]
        self.waiting, self.held, self.next_try = [], 0, math.inf
        return packets
