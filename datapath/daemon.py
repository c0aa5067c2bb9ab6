"""What the edge and core daemons share: the life of a process that a testbed supervises.

The supervisor sends a configuration, waits for "ready", and then makes calls, each a tuple of a
name and arguments. The daemon ends when the channel closes.
"""

import gc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fairbed.datapath import clock, linux
from fairbed.datapath.channel import Channel
from fairbed.datapath.config import Census, Conditions
from fairbed.datapath.errors import FairbedError
from fairbed.datapath.link import Link
from fairbed.datapath.loop import Loop


def serve(build: Callable[[Any], Loop]) -> None:
    channel = Channel.to_parent()
    try:
        loop = build(channel.receive())
    except FairbedError as error:
        channel.send(error)
        return

    def answer() -> None:
        try:
            name, *arguments = channel.receive()
        except EOFError:
            loop.running = False
        else:
            channel.send(_CALLS[name](loop, *arguments))

    loop.add_reader(channel.fileno(), answer)
    channel.send("ready")
    run(loop)


def run(loop: Loop, on_stop: Callable[[], None] = lambda: None) -> None:
    linux.prefer_punctuality()
    gc.freeze()
    gc.set_threshold(100_000)  # packets make no cycles, and each collection is a stall
    try:
        loop.run()
        on_stop()
    finally:
        loop.close()


def _begin(loop: Loop, epoch: float) -> None:
    for port in loop.ports:
        port.stage.begin(clock.from_monotonic(epoch))
        port.due = 0.0


def _stats(loop: Loop, detailed: bool) -> dict[str, Any]:
    stats = loop.stats(detailed)
    return stats | {"time": clock.to_monotonic(stats["time"])}


def _census(loop: Loop) -> list[Census]:
    return [port.census(loop.wall) for port in loop.ports]


def _forget_lateness(loop: Loop) -> None:
    for port in loop.ports:
        port.worst_lateness_s = 0.0


def _change(loop: Loop, changes: dict[str, dict[str, Any]]) -> dict[str, Conditions]:
    """Change some conditions of some links, and return the conditions of all."""
    now = loop.stats(detailed=False)["time"]
    links = {port.name: port.stage for port in loop.ports if isinstance(port.stage, Link)}
    for name, change in changes.items():
        links[name].apply(replace(links[name].conditions, **change), now)
    for port in loop.ports:
        port.due = now
    return {name: replace(link.conditions, at_s=0.0) for name, link in links.items()}


_CALLS: dict[str, Callable[..., object]] = {
    "begin": _begin,
    "stats": _stats,
    "halt": Loop.halt,
    "census": _census,
    "forget_lateness": _forget_lateness,
    "change": _change,
}
