"""Starts a module's `main` in a copy of this process, which has loaded what that needs already.

In a guest the daemons and the generator are forked from the first process, so they start sooner.
With a plug-in, each gets a new Python, as on the real clock.
"""

import contextlib
import gc
import importlib
import os
import signal
import sys
import traceback
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NoReturn


def fork_options(module: str, arguments: Sequence[str], kept: Collection[int]) -> dict[str, Any]:
    """Return options with which `Popen`'s child runs that `main`, and never gets to its program.

    The child ends without Python's clean-up, so `main` must close the files that it writes.
    """
    # The collector would make both processes copy every page, and it could close a descriptor
    # whose number the child has used again.
    gc.freeze()
    return {"preexec_fn": partial(_run_main, module, arguments, kept), "restore_signals": False}


def _run_main(module: str, arguments: Sequence[str], kept: Collection[int]) -> NoReturn:
    status = 1
    try:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        _close_all_but(kept)  # which also tells `Popen` that the child has started
        gc.enable()  # `Popen` has switched it off
        sys.argv[1:] = arguments
        importlib.import_module(module).main()
        status = 0
    except SystemExit as reason:
        print(reason, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _close_all_but(kept: Collection[int]) -> None:
    for fd in set(map(int, os.listdir("/proc/self/fd"))) - {0, 1, 2, *kept}:
        with contextlib.suppress(OSError):  # one was the listing's own
            os.close(fd)
