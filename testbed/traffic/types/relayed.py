"""The two directions of a command's traffic under `fairbed under`. No scenario can name them."""

from dataclasses import dataclass

from fairbed.testbed.traffic.demand import Demand
from fairbed.testbed.traffic.flow import Figures, Flow, FlowType
from fairbed.testbed.traffic.observation import Observation


@dataclass(frozen=True)
class Relayed(FlowType):
    name = "command"
    is_tcp = is_program = True

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        return Demand(seen.mean_packet_bytes())

    def demand_back(self, flow: Flow, seen: Observation) -> None:
        """The other direction is a flow of its own."""

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        data_bytes = seen.samples.application_bytes[-1] if seen.is_goodput_known else None
        return Figures({"data_bytes": data_bytes, **seen.of_a_programs_tcp(flow.cc)})


@dataclass(frozen=True)
class Answers(Relayed):
    """The lighter direction, which is mostly ACKs and requests. It wants no more than it sent."""

    contends = False

    def demand(self, flow: Flow, seen: Observation) -> Demand:
        return Demand(seen.mean_packet_bytes(), sent_bytes=seen.samples.sent_bytes)
