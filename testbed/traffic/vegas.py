"""The Vegas window rule (Hasegawa et al. 2001, equation 2), with Linux's constants."""

ALPHA, BETA, GAMMA = 2, 4, 1  # packets queued in the network
LEAST_WINDOW = 2


class Vegas:
    def __init__(self) -> None:
        self.window = LEAST_WINDOW
        self.slow_start = True
        self.rounds = 0
        self.round_end_s = 0.0
        self.retransmits = 0

    def update(self, now: float, rtt_s: float, base_rtt_s: float, retransmits: int) -> int:
        """The window in packets. It changes once in each round trip."""
        if now < self.round_end_s:
            return self.window
        self.round_end_s = now + rtt_s
        self.rounds += 1
        queued = self.window * (rtt_s - base_rtt_s) / rtt_s  # the paper's diff times base_rtt
        if retransmits > self.retransmits:
            self.window //= 2
            self.slow_start = False
        elif self.slow_start and queued <= GAMMA:
            # Doubling every other round leaves one with a steady window to measure.
            self.window *= 1 if self.rounds % 2 else 2
        elif self.slow_start:
            self.window -= int(queued) - GAMMA
            self.slow_start = False
        elif queued < ALPHA:
            self.window += 1
        elif queued > BETA:
            self.window -= 1
        self.retransmits = retransmits
        self.window = max(self.window, LEAST_WINDOW)
        return self.window
