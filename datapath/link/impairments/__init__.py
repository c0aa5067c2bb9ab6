"""What a link does to a packet besides sending it. Each file here is named after a scenario key.

A file has a function `impairment(settings, rng)`, which is called if that key is set. It returns
what to do with the `Fate` of each packet that the link has sent.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from random import Random
from typing import Any

from fairbed.datapath.packet import Packet

Settings = Mapping[str, Any]


@dataclass(slots=True)
class Fate:
    packet: Packet
    lost: bool = False
    extra_s: float = 0.0  # of delay; it may be negative


Impairment = Callable[[Fate], None]
# Loaded ahead, since a link must not wait for a file when its conditions change.
_FILES = [each.name for each in pkgutil.iter_modules(__path__)]
_MAKERS = {name: import_module(f"{__name__}.{name}").impairment for name in _FILES}


def impairments(settings: Settings, rng: Random) -> list[Impairment]:
    return [_MAKERS[key](settings, rng) for key in settings if settings[key] and key in _MAKERS]
