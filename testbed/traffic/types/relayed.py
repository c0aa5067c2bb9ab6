"""The two directions of a command's traffic under `fairbed under`. No scenario can name them."""

from dataclasses import dataclass

from fairbed.testbed.traffic.flow import Figures, Flow, FlowType
from fairbed.testbed.traffic.observation import Observation


@dataclass(frozen=True)
class Relayed(FlowType):
    name = "command"
    is_tcp = is_program = True
    has_one_size = False

    def figures(self, flow: Flow, seen: Observation) -> Figures:
        samples = seen.samples
        return Figures({"cc": samples.cc or flow.cc, "data_bytes": samples.application_bytes[-1]})


@dataclass(frozen=True)
class Answers(Relayed):
    """The lighter direction, which is mostly ACKs and requests. It wants no more than it sent."""

    contends = False

    def demand_bps(self, flow: Flow, seen: Observation) -> float:
        return 8 * seen.samples.sent_bytes[-1] / seen.times_s[-1]
