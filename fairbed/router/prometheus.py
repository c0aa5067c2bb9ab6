"""A daemon's counters in Prometheus's text format."""

import json
import re
from collections.abc import Mapping

from fairbed.datapath.stats import PortStats

_GAUGES = {"rate_bps", "queue_packets", "queue_bytes", "held", "flows", "worst_lateness_s"}


def prometheus(ports: Mapping[str, PortStats]) -> str:
    families: dict[tuple[str, str], list[str]] = {}

    def add(key: str, is_gauge: bool, value: float, **labels: str) -> None:
        name = "fairbed_" + re.sub(r"_s$", "_seconds", re.sub(r"\W", "_", key, flags=re.A))
        name += "" if is_gauge else "_total"
        quoted = ",".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in labels.items())
        kind = "gauge" if is_gauge else "counter"
        families.setdefault((name, kind), []).append(f"{name}{{{quoted}}} {value}")

    for queue, port in ports.items():
        for key, value in port.public().items():
            if key in ("drops", "impaired"):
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
