"""Finds the guest kernel: the one that `FAIRBED_KERNEL` names, or the one in the user's cache.

A kernel's hash leaves out the kit at the end of its file. The same source and compiler give the
same hash.
"""

import hashlib
import os
import platform
import pwd
import re
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from fairbed.datapath.errors import SetupError
from fairbed.datapath.system.invoker import sudo_user
from fairbed.datapath.system.linux import IN_GUEST
from fairbed.kernel import kit

SWITCH = "FAIRBED_KERNEL"
OUR_PART = Path(__file__).with_name("linux")
CONFIG = OUR_PART / "config"
# The end of a guest's release. The number grows when an older guest would no longer do.
SUFFIX = "-fairbed4"
OWN_DIGEST = Path("/dev/fairbed-guest")  # of the kernel; a guest's first process writes it
_BANNER = re.compile(rb"Linux version (\d[\w.+-]*) ")


@dataclass(frozen=True)
class GuestKernel:
    path: Path
    release: str
    sha256: str


def require_suitable_machine() -> None:
    if IN_GUEST:
        raise SetupError("this is a guest already, so its clock is the virtual one")
    if sys.platform != "linux" or platform.machine() != "x86_64":
        raise SetupError(
            "the virtual clock needs User-Mode Linux, which exists only for Linux on x86-64, and "
            f"this is {platform.system()} on {platform.machine()}; use the real clock"
        )
    if not os.path.exists("/proc/self/fd"):
        raise SetupError("a guest reaches your files through /proc, which is not mounted here")


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if sudo_user():  # the environment may be the user's, whose cache must not get root's files
        home = Path(pwd.getpwuid(0).pw_dir, ".cache")
    return home.absolute() / "fairbed"


def cached_path(source: Path | None = None) -> Path:
    """Return the place of the stock kernel, or of the one that is built from `source`.

    It is named after our part of it, so that a changed fairbed does not find an outdated one.
    """
    name = f"linux-{_short_digest(b''.join(map(Path.read_bytes, sorted(OUR_PART.iterdir()))))}"
    if source is not None:
        name += f"-from-{_short_digest(bytes(source.resolve()))}"
    return cache_folder() / name


def _short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def find_kernel() -> GuestKernel:
    require_suitable_machine()
    named = os.environ.get(SWITCH)
    path = Path(named).absolute() if named else cached_path()
    try:
        return examine(path)
    except OSError as error:
        if named:
            raise SetupError(f"{SWITCH} names {path}: {error.strerror}") from error
        raise SetupError(
            "the virtual clock needs a guest kernel; build it once with `fairbed kernel`"
        ) from error


def examine(path: Path) -> GuestKernel:
    return _examine(path, path.stat().st_mtime_ns)


@cache
def _examine(path: Path, modified_ns: int) -> GuestKernel:
    content = kit.kernel_without_kit(path)
    banner = _BANNER.search(content)
    if banner is None or SUFFIX not in (release := banner[1].decode()):
        raise SetupError(f"{path} is no guest kernel for this fairbed; `fairbed kernel` builds one")
    if not os.access(path, os.X_OK):
        raise SetupError(f"{path} may not be executed; use chmod +x, and no folder mounted noexec")
    return GuestKernel(path, release, hashlib.sha256(content).hexdigest())


def kernel_in_use() -> tuple[str, str]:
    """The release and the digest of the guest in which a run on the virtual clock is performed."""
    if IN_GUEST:
        return platform.release(), OWN_DIGEST.read_text()
    kernel = find_kernel()
    return kernel.release, kernel.sha256
