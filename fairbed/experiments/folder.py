"""An output folder that is safe to write as root.

It is opened once, and every file is made through that descriptor under a fresh name and then
renamed. So a file is whole or absent, and no link that someone planted is ever written through.
"""

import contextlib
import errno
import fcntl
import fnmatch
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from fairbed.datapath.errors import InputError, RunError
from fairbed.testbed.process.invoker import sudo_user

_LOOK = getattr(os, "O_PATH", os.O_RDONLY)  # reports are also built away from Linux
_MOST_LINKS = 40
_PART = ".fairbed-part-"


def _delete(name: str, parent: int) -> None:
    try:
        os.unlink(name, dir_fd=parent)
    except IsADirectoryError:
        shutil.rmtree(name, dir_fd=parent)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.owner = sudo_user()
        try:
            self.fd = self._open()
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}") from error
        try:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.remove(f"{_PART}*")  # what a killed writer left
            self.write(f"{_PART}probe", b"probe")
            self.remove(f"{_PART}*")
        except (OSError, RunError) as error:
            os.close(self.fd)
            busy = isinstance(error, BlockingIOError)
            why = "another fairbed is using it" if busy else error.__cause__ or error
            raise InputError(f"cannot write to {path}: {why}") from error

    def _open(self) -> int:
        """Walk down the path, making what is missing and following only links that we own."""
        ours = {0, os.geteuid(), *(self.owner or ())[:1]}
        parts = list(self.path.parts)
        fd = os.open(".", _LOOK | os.O_DIRECTORY)
        links = 0
        try:
            while parts:
                part = parts.pop(0)
                try:
                    step = os.open(part, _LOOK | os.O_NOFOLLOW, dir_fd=fd)
                except FileNotFoundError:
                    self._make_folder(part, fd)
                    step = os.open(part, _LOOK | os.O_NOFOLLOW, dir_fd=fd)
                info = os.fstat(step)
                if stat.S_ISLNK(info.st_mode):
                    parts[:0] = Path(os.readlink("", dir_fd=step)).parts
                    os.close(step)
                    links += 1
                    if info.st_uid not in ours or links > _MOST_LINKS:
                        raise OSError(errno.ELOOP, f"{part} is a link that another user made")
                else:
                    os.close(fd)
                    fd = step
            return os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=fd)
        finally:
            os.close(fd)

    def _make_folder(self, name: str, parent: int) -> None:
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)
            self._hand_over(name, parent)

    def _hand_over(self, name: str, parent: int) -> None:
        if self.owner is not None:
            with contextlib.suppress(PermissionError):  # a file system without owners
                os.chown(name, *self.owner, dir_fd=parent, follow_symlinks=False)

    def names(self, pattern: str) -> list[str]:
        return fnmatch.filter(os.listdir(self.fd), pattern)

    def remove(self, pattern: str) -> None:
        for name in self.names(pattern):
            _delete(name, self.fd)

    def write(self, name: str, content: str | bytes) -> None:
        part = _PART + secrets.token_hex(8)
        try:
            fd = os.open(part, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self.fd)
            with open(fd, "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(fd)
            self._hand_over(part, self.fd)
            os.rename(part, name, src_dir_fd=self.fd, dst_dir_fd=self.fd)
        except OSError as error:
            raise RunError(f"cannot write {self.path / name}: {error.strerror}") from error
        finally:
            with contextlib.suppress(OSError):
                os.unlink(part, dir_fd=self.fd)

    @contextlib.contextmanager
    def subfolder(self, name: str) -> Iterator[int]:
        """A descriptor of a new folder, which waits for `publish` if the block succeeds."""
        part = _PART + secrets.token_hex(8)
        os.mkdir(part, dir_fd=self.fd)
        fd = os.open(part, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=self.fd)
        try:
            yield fd
            for each in (*os.listdir(fd), "."):
                self._hand_over(each, fd)
            self.remove(_PART + name)
            os.rename(part, _PART + name, src_dir_fd=self.fd, dst_dir_fd=self.fd)
        finally:
            os.close(fd)
            self.remove(part)

    def publish(self, name: str) -> None:
        """Give a finished subfolder its name."""
        self.remove(name)
        os.rename(_PART + name, name, src_dir_fd=self.fd, dst_dir_fd=self.fd)

    def remove_matching(self, pattern: re.Pattern[str], subfolder: str = ".") -> None:
        """The subfolder goes too if that empties it. A link in its place is left alone."""
        try:
            fd = os.open(subfolder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=self.fd)
        except OSError:
            return
        try:
            for name in filter(pattern.fullmatch, os.listdir(fd)):
                _delete(name, fd)
        finally:
            os.close(fd)
        with contextlib.suppress(OSError):
            os.rmdir(subfolder, dir_fd=self.fd)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.remove(f"{_PART}*")
        os.close(self.fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
