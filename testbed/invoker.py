"""The user behind this process: who ran sudo, and the environment that their commands get."""

import os
from pathlib import Path


def sudo_user() -> tuple[int, int] | None:
    """Their user and group IDs, if this process is the machine's root on their behalf."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if os.geteuid() != 0 or not (user.isdecimal() and group.isdecimal()) or int(user) == 0:
        return None
    only_root_is_mapped = Path("/proc/self/uid_map").read_text().split()[2:] == ["1"]
    return None if only_root_is_mapped else (int(user), int(group))


def without_proxies() -> dict[str, str]:
    """The environment, less the proxies, which are out of reach inside a testbed."""
    return {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
