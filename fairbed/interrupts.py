"""Makes a signal end the command, whatever Python was doing when it came.

The handler raises KeyboardInterrupt at any point of the main thread. Python discards one that is
raised in a finaliser or a callback, and some of what an import runs turns it into another error.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

_INTERRUPTED = 130
_AGAIN_S = 0.05  # for the main thread to leave the place where it cannot raise
_received: list[int] = []


def interrupt(number: int, frame: object) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def _send_again_if_discarded(lost: "sys.UnraisableHookArgs") -> None:
    if lost.exc_type is KeyboardInterrupt and _received:
        timer = threading.Timer(_AGAIN_S, os.kill, (os.getpid(), _received[-1]))
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(lost)


@contextlib.contextmanager
def exit_on_interrupt() -> Iterator[None]:
    sys.unraisablehook = _send_again_if_discarded
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception:
        if not _received:
            raise
        sys.exit(_INTERRUPTED)
