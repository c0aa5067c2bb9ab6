"""A queue's counters as users see them: in JSON, and in Prometheus's text format."""

import json
import re
from typing import Any

_RENAMED = {"read": "arrived", "passed": "sent"}
_INTERNAL = {"sent", "found_empty", "queue_delay_bins", "drops_by_destination"}
_GAUGES = {"rate_bps", "queue_packets", "queue_bytes", "held", "flows", "worst_lateness_s"}


def public_counters(stats: dict[str, Any]) -> dict[str, Any]:
    return {_RENAMED.get(key, key): value for key, value in stats.items() if key not in _INTERNAL}


def prometheus(queues: dict[str, dict[str, Any]]) -> str:
    families: dict[tuple[str, str], list[str]] = {}

    def add(key: str, is_gauge: bool, value: float, **labels: str) -> None:
        name = "fairbed_" + re.sub(r"_s$", "_seconds", re.sub(r"\W", "_", key, flags=re.A))
        name += "" if is_gauge else "_total"
        quoted = ",".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in labels.items())
        kind = "gauge" if is_gauge else "counter"
        families.setdefault((name, kind), []).append(f"{name}{{{quoted}}} {value}")

    for queue, counters in queues.items():
        for key, value in counters.items():
            if key == "drops":
                for reason, count in value.items():
                    add(key, False, count, queue=queue, reason=reason)
            elif key == "kernel":
                for name in ("queue_drops", "socket_drops"):
                    add(f"kernel_{name}", False, value[name], queue=queue)
            elif key == "gauges":
                for name, level in value.items():
                    add(name, True, level, queue=queue)
            else:  # early releases can take the sum of lateness down
                add(key, key in _GAUGES or key == "lateness_sum_s", value, queue=queue)
    return "".join(
        f"# TYPE {name} {kind}\n" + "\n".join(lines) + "\n"
        for (name, kind), lines in families.items()
    )
