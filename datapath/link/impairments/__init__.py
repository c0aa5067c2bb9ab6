"""What a link does to a packet besides sending it. Each file here is named after a scenario key.

A file has a function `impairment(settings, rng)`, which is called if that key is set. It returns
what to do with the `Fate` of each packet that the link has sent. The file sets `NEEDS` if a look
at a packet's headers will not do.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from importlib import import_module
from random import Random
from typing import Any

from fairbed.datapath.packet import Packet

Settings = Mapping[str, Any]


@dataclass(slots=True)
class Fate:
    packet: Packet
    time_s: float = 0.0  # since the run began
    lost: bool = False
    extra_s: float = 0.0  # of delay; it may be negative
    keeps_order: bool = True
    copies: int = 0
    damaged: bool = False


class Need(IntEnum):
    """Each includes those before it."""

    NOTHING = 0
    SINGLE_TCP = 1  # TCP would take the loss of a whole aggregate for that of one packet
    SINGLE_PACKETS = 2
    WHOLE_PACKETS = 3
    REWRITING = 4


Impairment = Callable[[Fate], None]
# Loaded ahead, since a link must not wait for a file when its conditions change.
_FILES = [each.name for each in pkgutil.iter_modules(__path__)]
_MODULES = {name: import_module(f"{__name__}.{name}") for name in _FILES}


def needs(settings: Settings) -> dict[str, Need]:
    """Of each impairment that is in force."""
    keys = (key for key in settings if settings[key] and key in _MODULES)
    return {key: getattr(_MODULES[key], "NEEDS", Need.NOTHING) for key in keys}


def impairments(settings: Settings, rng: Random) -> list[Impairment]:
    return [_MODULES[key].impairment(settings, rng) for key in needs(settings)]
