"""What a scheme whose routers exchange messages adds to the core daemon."""

from fairbed.datapath.stats import ControlStats


class Signalling:
    """One router's end of the exchange. It is made of that router's disciplines and interfaces."""

    def fileno(self) -> int:
        raise NotImplementedError

    def on_readable(self) -> None:
        raise NotImplementedError

    def on_time(self, now: float) -> float:
        """Returns when to call it next."""
        raise NotImplementedError

    def count_forged(self, packets: int) -> None:
        """Messages came from the hosts' side, and were dropped."""
        raise NotImplementedError

    def stats(self) -> ControlStats:
        raise NotImplementedError
