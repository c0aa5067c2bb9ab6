"""The base of a congestion control in Python, and what it is told.

One object steers one direction of one real TCP connection. Linux still finds the losses and repairs
them. The whole guest stands still while a hook runs, so a hook takes no time on the run's clock.
"""

import difflib
import inspect
import math
from collections.abc import Callable, Iterator
from random import Random
from types import CodeType
from typing import Any, ClassVar, Literal, NamedTuple

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import NoParams

HOOKS = ("on_start", "on_ack", "on_congestion", "on_undo", "on_close", "gauges")
_LINUXS_NAMES = {"pacing_rate": "pacing_bps", "sk_pacing_rate": "pacing_bps", "snd_cwnd": "cwnd"}


class Ack(NamedTuple):
    """An acknowledgement that has delivered at least one packet."""

    now: float
    """Seconds on the run's clock."""
    packets: int
    """The packets that are newly acknowledged, in order or by SACK."""
    rtt_s: float
    """The latest round trip."""
    marked: int
    """Those of `packets` for which it echoes an ECN mark."""
    in_flight: int
    """The packets in flight after this ACK."""
    delivery_bps: float
    """Linux's latest sample of the rate, in bits of payload a second."""
    lost: int
    """The packets that are newly taken for lost."""
    srtt_s: float
    """Linux's smoothed round trip."""
    min_rtt_s: float
    """The least round trip."""
    app_limited: bool
    """Whether the sender lacked data while `delivery_bps` was measured."""
    recovering: bool
    """Whether an episode of congestion is under way."""
    may_grow: bool
    """Whether the ACK makes progress, the window is in use, and no reduction is under way."""


class Congestion(NamedTuple):
    """The start of an episode of congestion, which lasts for about a round trip."""

    now: float
    """Seconds on the run's clock."""
    kind: Literal["loss", "mark", "timeout"]
    """`"loss"`, `"mark"` or `"timeout"`."""
    in_flight: int
    """The packets in flight."""


class CongestionControl:
    """A fixed window. A subclass overrides `on_ack` and `on_congestion`, and sets `cwnd`."""

    Params: ClassVar[type] = NoParams
    """A frozen dataclass, as a scheme has. A scenario sets its fields in `[cc.NAME]`."""
    ecn: ClassVar[bool] = False
    """Set on the class, `True` asks for ECN, with each mark echoed as for DCTCP."""

    cwnd: float = 10.0
    """The window in packets, which a hook may set. Linux uses its whole part, and at least 1."""
    ssthresh: float = math.inf
    """The threshold of slow start, which a hook may set. At first it is `math.inf`."""
    pacing_bps: float | None = None
    """The pacing rate in bits of payload a second, which a hook may set. With `None`, Linux does
    not pace. It never paces a connection's first ten packets. Until a paced control first sets
    `cwnd`, its window is large enough for its rate, from the first ACK on. `cwnd` does not show
    that window.
    """

    params: Any
    """The values of `Params`."""
    rng: Random
    """A `random.Random`, seeded by the run, the flow and the connection."""
    flow: str = ""
    """The flow's name."""
    is_reverse: bool = False
    """Whether this end sends from the flow's `to` to its `from`."""
    now: float = 0.0
    """Seconds on the run's clock."""
    mss: int = 1448
    """The bytes of payload in a full packet."""
    handshake_rtt_s: float = 0.0
    """The connection's first round trip."""

    _set_timer: Callable[[float, Callable[[], object]], None]

    def on_start(self) -> None:
        """The connection is about to send its first data. Create the control's own state here."""

    def on_ack(self, ack: Ack) -> None:
        """Packets have been delivered. Without pacing, `cwnd` can rise only if `ack.may_grow`."""

    def on_congestion(self, event: Congestion) -> None:
        """Set the window with which to go on after a loss, a mark or a timeout.

        It is called once in each episode. If it sets only one of `cwnd` and `ssthresh`, the other
        follows. If it sets neither, nothing is reduced.
        """

    def on_undo(self) -> None:
        """The last loss or timeout was none. `cwnd` and `ssthresh` have been put back already."""

    def on_close(self) -> None:
        """The connection or the run has ended."""

    def gauges(self) -> dict[str, float]:
        """Internal values worth plotting, with the unit in the name. Each becomes a series.

        A flow with several connections shows the gauges of the one that delivered most since the
        last sample. A run of over 100 flows has gauges only if it sets `sample`.
        """
        return {}

    def call_at(self, time_s: float, callback: Callable[[], object]) -> None:
        """Call `callback()` once, at that time on the run's clock, unless the connection has ended.

        What it sets takes effect at that instant, so a larger window sends at once. All timers of
        one instant see the same `now`, and their settings take effect together after the last.
        """
        self._set_timer(time_s, callback)


def check_control(kind: object) -> None:
    """Raise an InputError unless this is a congestion control whose hooks will all be called."""
    if not (isinstance(kind, type) and issubclass(kind, CongestionControl)):
        name = getattr(kind, "__name__", kind)
        raise InputError(f"{name} is not a subclass of fairbed.CongestionControl")
    used = _names_used(kind)
    for theirs, ours in _LINUXS_NAMES.items():
        if theirs in used and ours not in used:
            raise InputError(f"{kind.__name__} uses {theirs}, but fairbed reads only self.{ours}")
    for name in HOOKS:
        hook = getattr(kind, name)
        if inspect.iscoroutinefunction(hook) or inspect.isgeneratorfunction(hook):
            raise InputError(
                f"{kind.__name__}.{name} must be a plain method, with no async or yield"
            )
    for name in dir(kind):
        if name in HOOKS or name in used or not callable(getattr(kind, name, None)):
            continue
        close = difflib.get_close_matches(name.lower(), HOOKS, n=1, cutoff=0.85)
        if name.startswith("on_") or (close and not name.startswith("_")):
            advice = f'did you mean "{close[0]}"?' if close else f"the hooks are {', '.join(HOOKS)}"
            raise InputError(f"nothing would ever call {kind.__name__}.{name}; {advice}")


def _names_used(kind: type) -> set[str]:
    """Return the names of all attributes that the class's own methods mention."""

    def within(code: CodeType) -> Iterator[str]:
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from within(constant)

    names: set[str] = set()
    for base in kind.__mro__:
        for member in vars(base).values():
            while member is not None:  # through properties and decorators
                if isinstance(code := getattr(member, "__code__", None), CodeType):
                    names.update(within(code))
                member = getattr(
                    member, "fget" if type(member) is property else "__wrapped__", None
                )
    return names
