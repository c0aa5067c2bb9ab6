"""Which of the built-in generator's processes sends which flows."""

import math
from collections import Counter
from collections.abc import Iterable

from fairbed.testbed.traffic.flow import Flow, Session

# Datagrams a second. The daemons go first on every processor, and past this rate what they leave
# of any one is not always enough.
_RATE_FOR_ONE = 15_000


def divide(flows: Iterable[Flow], processors: int, most_sessions: int) -> list[list[Session]]:
    """The sessions of each process, in the order given.

    Only `most_sessions` parts the flows that start at one router. A process sends in ticks, and a
    full queue would favour whichever process's tick came first.
    """
    sessions: dict[str, Session] = {}
    for flow in flows:
        sessions.setdefault(flow.session, []).append(flow)
    packet_rates: Counter[str] = Counter()
    for first, *_ in sessions.values():
        packet_rates[first.routers[0]] += round(first.packet_rate)
    loads = [0] * min(max(math.ceil(packet_rates.total() / _RATE_FOR_ONE), 1), processors)
    place = {}
    for router, packet_rate in packet_rates.most_common():
        place[router] = loads.index(min(loads))
        loads[place[router]] += packet_rate
    parts: list[list[Session]] = [[] for _ in loads]
    for session in sessions.values():
        parts[place[session[0].routers[0]]].append(session)
    return [
        part[start : start + most_sessions]
        for part in parts
        for start in range(0, len(part), most_sessions)
    ]
