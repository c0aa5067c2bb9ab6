"""The flow types, one in each file, and their registry."""

from importlib import import_module

from fairbed.testbed.traffic.flow import FlowType

_CLASSES = (
    "tcp.Tcp",
    "udp.Udp",
    "onoff.OnOff",
    "layered.Layered",
    "short.Short",
    "command.Command",
    "probe.Probe",
    "voice.Voice",
    "page.Page",
)


def flow_types() -> dict[str, type[FlowType]]:
    """By their names in a scenario."""
    places = (each.split(".") for each in _CLASSES)
    kinds = (getattr(import_module(f"{__name__}.{file}"), name) for file, name in places)
    return {kind.name: kind for kind in kinds}
