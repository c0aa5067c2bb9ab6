"""A process of the built-in traffic generator, which drives both ends of hundreds of flows."""

import gc
from functools import partial
from typing import Any

from fairbed.datapath.channel import Channel
from fairbed.datapath.errors import FairbedError
from fairbed.datapath.port import LATE_S
from fairbed.testbed.agenda import Agenda
from fairbed.testbed.traffic.layered import Layered
from fairbed.testbed.traffic.source import GeneratorConfig, Source
from fairbed.testbed.traffic.tcp import Bulk, EmulatedVegas, Short
from fairbed.testbed.traffic.udp import Probe, Udp

_SOURCES: dict[str, type[Source]] = {
    "tcp": Bulk,
    "short": Short,
    "udp": Udp,
    "onoff": Udp,
    "probe": Probe,
    "layered": Layered,
}


class _Punctuality:
    def __init__(self) -> None:
        self.events = self.late = 0
        self.worst_s = 0.0

    def count(self, lateness_s: float) -> None:
        self.events += 1
        if lateness_s > LATE_S:
            self.late += 1
            self.worst_s = max(self.worst_s, lateness_s)


def main() -> None:
    channel = Channel.to_parent()
    config: GeneratorConfig = channel.receive()
    agenda = Agenda(config.tick_s)
    punctuality = _Punctuality()
    sources = [
        (EmulatedVegas if session[0].emulated_vegas else _SOURCES[session[0].kind])(
            session, config, agenda
        )
        for session in config.sessions
    ]

    def stop(stop_s: float) -> None:
        for source in sources:
            source.stop(stop_s)

    def obey() -> None:
        match channel.receive():
            case "stop", stop_s:  # by the agenda, so that a start that is overdue comes first
                agenda.at(agenda.now(), partial(stop, stop_s))
            case _:
                report()

    def report() -> None:
        reports: dict[str, dict[str, Any]] = {}
        for source in sources:
            reports |= source.report()
        channel.send((reports, vars(punctuality)))

    agenda.at(config.warmup_s, lambda: setattr(agenda, "on_late", punctuality.count))
    agenda.at(config.duration_s, lambda: setattr(agenda, "on_late", None))
    agenda.watch(channel.fileno(), obey)
    gc.freeze()
    channel.send("ready")
    agenda.epoch = channel.receive()
    try:
        agenda.run()
    except FairbedError as error:
        raise SystemExit(str(error)) from error
