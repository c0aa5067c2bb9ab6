"""Shows how far a batch or a build has come, on standard error."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from fairbed.analysis.results.result import Run
from fairbed.cli.tables import TextConsole
from fairbed.studies.experiments.batch import Watcher
from fairbed.studies.experiments.task import Task
from fairbed.testbed.guest import terminal

_OVERHEAD_S = 1.5  # building and analysing one run


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )


class _Tally:
    def __init__(self, tasks: Sequence[Task]) -> None:
        self.count = len(tasks)
        self.finished = 0
        self.total_s = sum(task.checked.spec.duration + _OVERHEAD_S for task in tasks)
        self.finished_s = self.done_s = 0.0
        self.began = time.monotonic()

    def left(self) -> str:
        elapsed_s = time.monotonic() - self.began
        speed = self.done_s / elapsed_s if elapsed_s > 5 and self.done_s else 1.0
        return f"{clock(max(self.total_s - self.done_s, 0) / speed)} left"


@contextlib.contextmanager
def watching(tasks: Sequence[Task]) -> Iterator[Watcher]:
    console = TextConsole(stderr=True, soft_wrap=True)
    tally = _Tally(tasks)
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    quiet = not console.is_terminal
    bar = Progress(*columns, console=console, transient=True, auto_refresh=False, disable=quiet)

    @contextlib.contextmanager
    def hidden() -> Iterator[None]:
        bar.live.stop()
        yield
        if not quiet:
            bar.live.start()

    with bar, terminal.giving_way(hidden):
        row = bar.add_task("", total=tally.total_s)
        shown = 0.0

        def on_progress(running: dict[Task, float]) -> None:
            nonlocal shown
            under_way = (min(s, task.checked.spec.duration) for task, s in running.items())
            tally.done_s = tally.finished_s + sum(under_way)
            if time.monotonic() - shown > 0.5:
                shown = time.monotonic()
                schemes = " ".join(task.scheme for task in running)[:36]
                text = f"{tally.finished}/{tally.count} runs, {tally.left()}  {schemes}"
                bar.update(row, completed=tally.done_s, description=text, refresh=True)

        def on_finish(task: Task, run: Run) -> None:
            tally.finished += 1
            tally.finished_s += task.checked.spec.duration + _OVERHEAD_S
            tally.done_s = max(tally.done_s, tally.finished_s)
            verdict = "" if run.fidelity.ok else ", UNFAITHFUL"
            left = f" ({tally.left()})" if tally.finished < tally.count else ""
            index = "done" if run.jain is None else f"Jain {run.jain:.3f}"
            line = f"[{tally.finished}/{tally.count}] {task.title()}: {index}{verdict}"
            console.print(Text(line + left))

        def on_warning(message: str) -> None:
            console.print(Text(f"warning: {message}", "yellow"))

        if tasks:
            console.print(Text(f"{tally.count} run{'s' if tally.count > 1 else ''} to do"))
        yield Watcher(on_progress, on_finish, on_warning)


@contextlib.contextmanager
def stages(title: str) -> Iterator[Callable[[str, float], None]]:
    """Yields what to call with a stage's name and the part of the whole that is done.

    Without a terminal, each stage gets one line.
    """
    console = TextConsole(stderr=True)
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}"
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        row = bar.add_task("", total=1.0, visible=False)

        def on_progress(stage: str, part: float) -> None:
            text = f"{title}: {stage}"
            if not console.is_terminal and text != bar.tasks[0].description:
                console.print(text)
            bar.update(row, completed=part, description=text, visible=True)

        yield on_progress
