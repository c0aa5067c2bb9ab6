"""Prague's window rule (draft-briscoe-iccrg-prague-congestion-control), in packets.

It follows the L4S team's udp_prague, but starts with slow start as the draft does, keeps one size
of packet, and grows by one packet a round at any rate. Like DCTCP it cuts once in each round that
has a mark, which gives the draft's two marks a round also when they come at random.
"""

LEAST_WINDOW = 2.0
VIRTUAL_RTT_S = 0.025  # a flow with a shorter round trip takes the rate of one with this
_GAIN = 1 / 16


class PragueWindow:
    def __init__(self) -> None:
        self.window = 10.0
        self.alpha = 1.0
        self.srtt_s = 0.0
        self.slow_start = True
        self.received = self.marked = self.lost = 0  # as the receiver last told
        self.round = (0.0, 0, 0)  # its end, and the first two of those counts at its start
        self.cut_until = self.halved_until = 0.0
        # The last halving is undone if the count of lost packets falls back to what it was.
        self.undo_at, self.halved_by, self.was_slow_start = 0, 0.0, False
        self.has_seen_reordering = False
        self.least_lost, self.lost_until = 0, 0.0  # in a round trip, and its end

    def _lasting(self, lost: int, now: float) -> int:
        """On a path that reorders, a packet must be missing for a round trip, as in RFC 8985."""
        if not self.has_seen_reordering:
            return lost
        self.least_lost = min(self.least_lost, lost)
        if now < self.lost_until:
            return min(self.lost, lost)
        lasting, self.least_lost, self.lost_until = self.least_lost, lost, now + self.srtt_s
        return lasting

    def feedback(self, now: float, rtt_s: float, received: int, marked: int, lost: int) -> None:
        if received <= self.received:  # it was overtaken, or copied
            return
        self.srtt_s += (rtt_s - self.srtt_s) / (8 if self.srtt_s else 1)
        round_s = max(self.srtt_s, VIRTUAL_RTT_S)
        new_marks, lost = marked - self.marked, self._lasting(lost, now)
        if now >= self.round[0]:
            part = (marked - self.round[2]) / (received - self.round[1])
            self.alpha += _GAIN * (part - self.alpha)
            self.round = now + round_s, received, marked
        if self.halved_by and lost <= self.undo_at:  # they had only been overtaken
            self.has_seen_reordering = True
            self.window += self.halved_by
            self.halved_by, self.halved_until, self.slow_start = 0.0, 0.0, self.was_slow_start
        if new_marks:
            self.slow_start = self.was_slow_start = False
        if lost > self.lost and now >= self.halved_until:
            self.undo_at, self.was_slow_start, self.slow_start = self.lost, self.slow_start, False
            self.halved_by = self.window - max(self.window / 2, LEAST_WINDOW)
            self.window -= self.halved_by
            self.halved_until = now + round_s
        elif now >= self.halved_until:
            step = 1.0 if self.slow_start else (self.srtt_s / round_s) ** 2 / self.window
            self.window += step * (received - self.received - new_marks)
        if new_marks and now >= max(self.cut_until, self.halved_until):
            self.window *= 1 - self.alpha / 2
            self.cut_until = self.round[0]
        self.window = max(self.window, LEAST_WINDOW)
        self.received, self.marked, self.lost = received, marked, lost
