"""The folder in which a run's commands work, with copies of the scenario's `files`."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from fairbed.datapath.errors import RunError
from fairbed.testbed.process.invoker import sudo_user
from fairbed.testbed.traffic.sender import WORK


@contextlib.contextmanager
def scratch_folder() -> Iterator[int]:
    """For a run that is not saved."""
    with tempfile.TemporaryDirectory(prefix="fairbed-") as path:
        os.chmod(path, 0o711)  # under sudo, the user must pass through it
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def copies_to_work_on(files: Mapping[str, Path], run_folder: int) -> Iterator[None]:
    """They go afterwards, with all that a command has put beside them."""
    work = Path(f"/proc/self/fd/{run_folder}", WORK)
    try:
        work.mkdir()
        for name, source in files.items():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, work / name)
            (work / name).chmod(0o755)  # a result's own copies have lost their modes
        if owner := sudo_user():
            for path in sorted((work, *work.rglob("*")), reverse=True):
                os.chown(path, *owner, follow_symlinks=False)
    except OSError as error:
        raise RunError(f"cannot copy the scenario's files: {error}") from error
    try:
        yield
    finally:
        shutil.rmtree(WORK, dir_fd=run_folder, ignore_errors=True)
