"""Choosing a driver by name."""

from importlib.util import find_spec

from fairbed.datapath.errors import InputError
from fairbed.datapath.nfqueue.driver import Driver
from fairbed.datapath.nfqueue.spec import LIBRARY_MTU, QueueSpec
from fairbed.datapath.params import suggest

DRIVERS = ("auto", "netlink", "netfilterqueue")


def choose_driver(name: str, mtu: int) -> str:
    """Resolve `auto`, and refuse a driver that cannot do the job."""
    if name not in DRIVERS:
        raise InputError(f'driver "{name}" is unknown; {suggest(name, DRIVERS)}')
    if name != "netfilterqueue":
        return "netlink"
    if find_spec("netfilterqueue") is None:
        raise InputError(
            "the netfilterqueue package is not installed; use --driver netlink, or install "
            "libnetfilter-queue-dev and a compiler and then `pip install netfilterqueue`"
        )
    if mtu > LIBRARY_MTU:
        raise InputError(f"netfilterqueue cannot read {mtu}-byte packets; use --driver netlink")
    return name


def open_driver(name: str, spec: QueueSpec) -> Driver:
    if name == "netfilterqueue":
        from fairbed.datapath.nfqueue.by_library import LibraryDriver

        return LibraryDriver(spec)
    from fairbed.datapath.nfqueue.by_netlink import NetlinkDriver

    return NetlinkDriver(spec)
