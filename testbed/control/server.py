"""Takes requests for a live testbed. A request that lasts is undone when its caller hangs up."""

import contextlib
import os
import pickle
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from fairbed.datapath.errors import InputError, SetupError
from fairbed.datapath.system.channel import Channel, Descriptors
from fairbed.testbed.control import address
from fairbed.testbed.control.controller import Controller
from fairbed.testbed.control.relaying import Relaying
from fairbed.testbed.job import StayUp
from fairbed.testbed.network.node import Node
from fairbed.testbed.planning.live import CLIENT, MACHINE

_CALLER_S = 2.0


class Server:
    def __init__(self, job: StayUp, owner: int, leave_network: Callable[[], None]) -> None:
        self.name, self.owner = job.name, owner
        self.scenario, self.derived = job.scenario, job.derived
        self.first_scenario = job.scenario
        listeners = [address.listen(owner, job.name)]
        self.relaying = Relaying()
        leave_network()
        self.controller = Controller(job.plan)
        self.relaying.connect(self.controller)
        if machine := self.controller.emulation.machine:  # so that its command can call too
            with machine.client.inside():
                listeners.append(address.listen(owner, job.name))
        for listener in listeners:
            self.controller.loop.watch(listener.fileno(), partial(self._accept, listener))

    def node(self, name: str) -> Node:
        """Two names always mean the machine and its client, even if routers have them too."""
        machine = self.controller.emulation.machine
        if machine and name in (MACHINE, CLIENT):
            return machine.host if name == MACHINE else machine.client
        return self.controller.network.node(name)

    def _accept(self, listener: socket.socket) -> None:
        caller = Channel(listener.accept()[0])
        if address.peer(caller.sock).user == 0:  # the owner, who is root in here
            self.controller.loop.watch(caller.fileno(), partial(self._answer, caller, ExitStack()))
            return
        who = "root; use sudo" if self.owner == 0 else f"user {self.owner}"
        with caller.sock, contextlib.suppress(OSError):
            caller.send(
                SetupError(f'permission denied: the testbed "{self.name}" belongs to {who}')
            )

    def _answer(self, caller: Channel, lasting: ExitStack) -> None:
        try:
            request = caller.receive(_CALLER_S)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.controller.loop.forget(caller.fileno())
            lasting.close()
            caller.sock.close()
            return
        try:
            answer = request.perform(self)
            if isinstance(answer, AbstractContextManager):
                answer = lasting.enter_context(answer)
        except (InputError, SetupError) as error:
            answer = error
        with contextlib.suppress(OSError):
            caller.send(answer)
        for fd in answer if isinstance(answer, Descriptors) else ():
            os.close(fd)
