"""Drop-tail FIFO: the base class's own behaviour."""

from typing import ClassVar

from fairbed.datapath.discipline import USUAL_AGGREGATE_S, Discipline


class Fifo(Discipline):
    """One queue that drops arrivals when it is full."""

    headers_only: ClassVar[bool] = True
    aggregate_s: ClassVar[float] = USUAL_AGGREGATE_S
