"""Runs a command on a node of a live testbed, in place of the calling process."""

import os
import sys
from typing import NoReturn

from fairbed.datapath.errors import FairbedError, SetupError
from fairbed.testbed.live.client import LiveClient
from fairbed.testbed.live.messages import Enter
from fairbed.testbed.process.go_between import join, run_as_child
from fairbed.testbed.process.invoker import without_proxies


def enter(name: str, node: str, argv: list[str]) -> NoReturn:
    client = LiveClient(name)
    _, fds = client.call(Enter(node))
    try:
        join(fds, client.owner != 0)
    except OSError as error:
        raise SetupError(f'cannot enter the testbed "{name}": {error}') from error
    argv = argv or [os.environ.get("SHELL", "/bin/sh")]
    os._exit(run_as_child(argv, without_proxies() | {"FAIRBED_NODE": node}))


def main() -> None:
    try:
        enter(sys.argv[1], sys.argv[2], sys.argv[3:])
    except FairbedError as error:
        sys.exit(f"fairbed: {error}")
