"""The kernel's own queue disciplines, for comparison. tc sets them up, as their users would."""

import os
import shutil
import subprocess
from collections.abc import Callable, Sequence
from functools import partial

from fairbed.datapath.errors import RunError, SetupError
from fairbed.datapath.system import linux
from fairbed.testbed.network.namespaces import Namespaces


def find_tc() -> str:
    program = shutil.which("tc", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if program is None:
        raise SetupError("the kernel's qdiscs are set up with tc: install iproute2")
    return program


def _tc(commands: Sequence[str], interface: str, enter: Callable[[], None]) -> str:
    """Why it failed; nothing if it did not. Each command has {} in place of the interface."""
    program = find_tc()
    text = "".join(f"{command.format(interface)}\n" for command in commands)
    try:
        done = subprocess.run(
            [program, "-batch", "-"], input=text, capture_output=True, text=True, preexec_fn=enter
        )
    except subprocess.SubprocessError as error:
        raise SetupError("tc cannot have a network namespace; see fairbed doctor") from error
    return (done.stderr.partition("\n")[0] or "tc failed") if done.returncode else ""


def obstacle(commands: Sequence[str]) -> str:
    """Tries them in a namespace that ends with tc. Call it before any thread is started."""

    def enter() -> None:
        if user := os.geteuid():
            linux.unshare(linux.CLONE_NEWUSER)
            with open("/proc/self/uid_map", "w") as file:
                file.write(f"0 {user} 1")
        linux.unshare(linux.CLONE_NEWNET)

    return _tc(commands, "lo", enter)


def attach_qdiscs(network: Namespaces) -> None:
    for (router, neighbour), commands in network.plan.qdiscs:
        node = network.nodes[router]
        if why := _tc(commands, node.interface_name(neighbour), partial(linux.setns, node.network)):
            raise RunError(f"tc could not set up a qdisc on {router}: {why}")
