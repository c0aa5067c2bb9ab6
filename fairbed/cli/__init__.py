"""The command line. Each command imports what it needs when it runs, to keep start-up short."""

import logging
import signal
import sys
import warnings
from typing import Annotated, Any, TextIO

import typer

from fairbed.cli import (
    inspect,
    live,
    options,
    publish,
    router,
    run,
    studies,
    under,
    virtual,
)
from fairbed.cli.helptext import ByJob
from fairbed.datapath.errors import FairbedError, FairbedWarning, InputError, printable
from fairbed.interrupts import interrupt
from fairbed.version import __version__

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    cls=ByJob,
    no_args_is_help=True,
    epilog="Start with `fairbed run flood`. Each command has a --help, with examples.",
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in (run, under, virtual, live, router, studies, publish, inspect):
    app.add_typer(commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fairbed {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("-v", "--verbose", help="Show each namespace, rule and process.")
    ] = False,
) -> None:
    """Run fair-queueing schemes on real packets and see who gets the bandwidth.

    Exit status: 0 done, 1 failed, 2 bad input, 3 unfaithful under --strict, 4 a bound of --expect
    is not met, 130 interrupted.
    """
    if verbose:
        logging.basicConfig(format="%(relativeCreated)6.0f ms  %(message)s")
        logging.getLogger("fairbed").setLevel(logging.INFO)


class _TextOnly:
    """A standard stream through which no name or message can give the terminal a command."""

    def __init__(self, stream: TextIO) -> None:
        self.unfiltered = stream

    def write(self, text: str) -> int:
        self.unfiltered.write(printable(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unfiltered, name)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # names may be in any script, whatever the locale
            ascii_only = stream.encoding.lower() in ("ascii", "ansi_x3.4-1968")
            stream.reconfigure(encoding="utf-8" if ascii_only else None, errors="backslashreplace")
    sys.stdout, sys.stderr = (x and _TextOnly(x) for x in (sys.stdout, sys.stderr))
    warnings.showwarning = _show_warning
    warnings.simplefilter("always", FairbedWarning)
    if signal.signal(signal.SIGINT, interrupt) is signal.SIG_IGN:  # by a shell's &
        options.ignored_signals.add(signal.SIGINT)
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, interrupt)
    try:
        app(prog_name="fairbed")
    except FairbedError as error:
        print(f"fairbed: {error}" if "\n" not in str(error) else error, file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
