"""Tells a datagram from its copies, in bounded memory."""

from collections.abc import Hashable

_GENERATION = 16_384  # two of these are fewer than the values of an IP ID


class Recent:
    """Remembers between one and two generations of keys."""

    def __init__(self) -> None:
        self.young: set[Hashable] = set()
        self.old: set[Hashable] = set()

    def is_new(self, key: Hashable) -> bool:
        """It is so only once."""
        if key in self.young or key in self.old:
            return False
        if len(self.young) == _GENERATION:
            self.young, self.old = set(), self.young
        self.young.add(key)
        return True
