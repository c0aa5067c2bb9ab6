"""The command's entry point."""

import contextlib
import gc
import sys

from fairbed.interrupts import exit_on_interrupt


def main() -> None:
    try:  # Ctrl-C may come while the command line is still loading
        with exit_on_interrupt(), contextlib.ExitStack() as stack:
            gc.set_threshold(50_000)  # loading makes many objects, and no garbage
            if sys.argv[1:2] == ["under"] and sys.platform == "linux":
                from fairbed.testbed.process.launcher import Supervisor

                stack.enter_context(Supervisor.spare())
            from fairbed import cli

            cli.main()
    finally:
        gc.freeze()  # or Python would look through all objects once more as it exits


if __name__ == "__main__":
    main()
