"""Vegas's throughput under FIFO and RED (Hasegawa et al. 2001, equations 15 to 32).

Rates are packets a second, and `rtt_s` is the paper's 2 tau.
"""

from collections.abc import Sequence

from fairbed.analysis.metrics.shares import Contender, max_min

QUEUED = 3.0  # midway between Linux's alpha and beta: equation 20 gives only that range


def converged_rates(access: Sequence[float], capacity: float) -> list[float]:
    """Equations 15 to 23: rates follow queued packets, l = QUEUED + rho / BW, up to each line's."""
    rates = [capacity / len(access)] * len(access)
    for _ in range(50):
        claims = [
            Contender(["link"], QUEUED + rate / capacity, line)
            for rate, line in zip(rates, access, strict=True)
        ]
        rates = max_min(claims, {"link": capacity})
    return rates


def throughputs(access: Sequence[float], capacity: float, rtt_s: float, p: float) -> list[float]:
    """Equation 32 for each connection, when RED drops with probability p."""
    return [_with_losses(rate, capacity, rtt_s, p) for rate in converged_rates(access, capacity)]


def _with_losses(rho: float, capacity: float, rtt_s: float, p: float) -> float:
    pipe = rtt_s * rho
    window = pipe + QUEUED + rho / capacity  # 19
    if p <= 0 or window / 2 >= pipe:  # half a window still fills the pipe
        return rho
    rtt = window / rho  # 18
    slow_rate = (window / 2 + pipe) / 2 / (rtt_s + 1 / rho)  # 24
    slow_s, growing_s = (pipe - window / 2) * rtt, (window - pipe) * rtt  # 26 and 27
    sent_before_steady = (window**2 - (window / 2) ** 2) / 2  # 28 plus 29
    steady_s = max(1 / p - sent_before_steady, 0.0) / window * rtt  # 30 and 31
    return (slow_s * slow_rate + (growing_s + steady_s) * rho) / (slow_s + growing_s + steady_s)
