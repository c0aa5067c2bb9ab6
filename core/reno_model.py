"""Reno's throughput under RED, and the drop probabilities that make it fair.

From Hasegawa, Matsuo, Murata and Miyahara (2001), 3.2. Rates are packets a second. The paper
derives equations 9 to 11 for equal windows and then uses them with a probability for each
connection; here the phases follow from each connection's own window.
"""

import math
from collections.abc import Sequence

RAISE, LOWER = 1.1, 0.9  # the paper's a and b
_LEAST_P, _MOST_P = 1e-6, 0.5


def mean_window(p: float) -> float:
    """Equations 7 and 8."""
    return 0.75 * math.sqrt(8 / (3 * p))


def timeout_probability(window: float, p: float) -> float:
    """Equation 12: two or more losses in one window."""
    if window <= 1:
        return 0.0
    return max(1 - math.pow(1 - p, window) - window * p * math.pow(1 - p, window - 1), 0.0)


def throughputs(
    access: Sequence[float],
    p: Sequence[float],
    capacity: float,
    rtt_s: float,
    counts: Sequence[int] | None = None,
) -> list[float]:
    """Equation 14 for each connection. `counts` says how many connections are like each."""
    counts = counts or [1] * len(access)
    windows = [mean_window(each) for each in p]
    all_windows = sum(n * window for n, window in zip(counts, windows, strict=True))
    # All bursts start together; a phase ends whenever one has arrived whole.
    sending = sum(n * rate for n, rate in zip(counts, access, strict=True))
    elapsed = served = 0.0
    rates = [0.0] * len(access)
    for i in sorted(range(len(access)), key=lambda k: windows[k] / access[k]):
        end = windows[i] / access[i]
        served += (end - elapsed) * min(1.0, capacity / sending)  # equations 9 and 10
        elapsed = end
        sending -= counts[i] * access[i]
        rho = access[i] * served / end  # equation 11
        rtt = rtt_s + (all_windows - windows[i]) / capacity + windows[i] / rho  # equation 13
        p_to = timeout_probability(windows[i], p[i])
        burst_s = windows[i] / rho
        rates[i] = rho * (1 - p_to + p_to * burst_s / (burst_s + 2 * rtt))
    return rates


def fair_probabilities(
    access: Sequence[float], counts: Sequence[int], p: float, capacity: float, rtt_s: float
) -> list[float]:
    """The paper's iteration: nudge the connection that is furthest from its proportional share.

    Only the ratios matter for fairness, so the result is scaled to a geometric mean of `p`.
    """
    current = best = [p] * len(access)
    least_error = math.inf
    total_access = sum(n * rate for n, rate in zip(counts, access, strict=True))
    for _ in range(min(200 * len(access), 4000)):
        rates = throughputs(access, current, capacity, rtt_s, counts)
        scale = sum(n * rate for n, rate in zip(counts, rates, strict=True)) / total_access
        errors = [math.log(rate / (scale * bw)) for rate, bw in zip(rates, access, strict=True)]
        worst = max(range(len(errors)), key=lambda i: abs(errors[i]))
        if abs(errors[worst]) < least_error:
            least_error, best = abs(errors[worst]), current
        if least_error < 0.02:
            break
        current = list(current)
        current[worst] *= RAISE if errors[worst] > 0 else LOWER
        drift = p / math.exp(sum(math.log(each) for each in current) / len(current))
        current = [min(max(each * drift, _LEAST_P), _MOST_P) for each in current]
    return best
