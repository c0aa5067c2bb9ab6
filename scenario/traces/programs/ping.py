"""ping's output is read from Linux, BSD, macOS, BusyBox and Windows, in any language.

Only the first answer to each ping is used, and Windows' `<1ms` counts as 0.5 ms. Lost pings count
towards the log's length, and the last delay holds meanwhile. Several runs in one file follow each
other, and must all be to one host.

The time of each ping comes from the first of these that the log has:

- a time on each answer's line, from `ping -D` or from a program such as `ts`;
- the time in Linux's summary;
- the `-i` of a ping command in the log;
- ping's default of one a second, with a warning. Windows waits longer for a lost ping.
"""

import re
from itertools import groupby, pairwise
from statistics import median

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import dates
from fairbed.scenario.traces.log import Log, TraceOptions
from fairbed.scenario.traces.programs.ping_lines import (
    LONGEST_LINE,
    Answer,
    PingLines,
    PingRun,
    is_pings,
)
from fairbed.scenario.traces.programs.round_trips import check_wanted, loss_notes, round_trip_log
from fairbed.scenario.traces.unused import quoted

_DEFAULT_INTERVAL_S = 1.0
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_MOST_SECONDS = 1e12  # a larger stamp counts milliseconds

Times = list[dict[int, float]]  # for each run, when the ping in each place was sent


def fits(text: str) -> bool:
    return any(is_pings(line[:LONGEST_LINE].strip()) for line in text[:100_000].split("\n"))


def read(text: str, wanted: TraceOptions) -> Log:
    check_wanted(wanted, "ping")
    lines = PingLines(text)
    runs = lines.runs
    if not any(run.answers for run in runs):
        raise InputError(
            "it is ping's output, but no line has a round trip; no ping was answered, or ping "
            "ran with -q, or with -s below 16"
        )
    _check_one_host(runs)
    notes = _notes(lines)
    stated_s = _stated_interval_s(lines)
    stamped = [bool(answer.stamp) for run in runs for answer in run.answers.values()]
    if all(stamped):
        times = _stamped_times(runs)
        interval_s = _measured_interval_s(times) or stated_s or _DEFAULT_INTERVAL_S
    else:
        interval_s = stated_s or _DEFAULT_INTERVAL_S
        times = _counted_times(runs, interval_s)
        notes += _timing_notes(runs, is_stated=stated_s is not None, has_stamps=any(stamped))
    timed = [(run, each) for run, each in zip(runs, times, strict=True) if each]
    answers = ((each[at], x.rtt_s) for run, each in timed for at, x in run.answers.items())
    (first_run, first), (last_run, last) = timed[0], timed[-1]
    span_s = (
        first[min(first)] - (min(first) - _extent(first_run)[0]) * interval_s,
        last[max(last)] + (_extent(last_run)[1] - max(last)) * interval_s,
    )
    return round_trip_log(answers, span_s, interval_s, "ping", notes)


def _check_one_host(runs: list[PingRun]) -> None:
    hosts = [run.host for run in runs if run.host]
    if not hosts:  # several hosts may answer one numbered ping, so only its first answer counts
        for run in runs:
            addresses = [answer.address for answer in run.answers.values() if answer.address]
            hosts += addresses[:1] if run.is_numbered else addresses
    if len(names := list(dict.fromkeys(hosts))) > 1:
        raise InputError(
            f"it has pings of {quoted(names[0])} and of {quoted(names[1])}; keep those of one host"
        )


def _is_excerpt(run: PingRun) -> bool:
    """Whether the summary counts answers that the log lacks. Windows counts errors among them."""
    return run.received > (len(run.answers) if run.is_numbered else run.last + 1)


def _extent(run: PingRun) -> tuple[int, int]:
    """Return the places of a run's first and last ping, which may both have been lost."""
    first = run.first
    if _is_excerpt(run):
        return first, run.last
    if run.is_numbered and (run.host or run.sent):
        first = min(first, run.counts_from)
    return first, max(run.last, first + (run.sent or 0) - 1)


def _notes(lines: PingLines) -> list[str]:
    sent = lost = absent = 0
    for run in lines.runs:
        first, last = _extent(run)
        count = max(run.sent or 0, last - first + 1)
        answered = run.received if _is_excerpt(run) else len(run.answers)
        sent, lost = sent + count, lost + count - answered
        absent += answered - len(run.answers)
    notes = loss_notes(lost, sent, "pings")
    if absent:
        notes.append(f"its summary counts answers for which it has no line: {absent}")
    if lines.repeated:
        notes.append(f"only the first answer to each ping is used; it has {lines.repeated} more")
    if lines.guessed.first:
        number, line = lines.guessed.first[0]
        notes.append(f"each sentence like that on line {number} is taken for a lost ping: {line}")
    return notes + lines.unused.notes()


def _timing_notes(runs: list[PingRun], is_stated: bool, has_stamps: bool) -> list[str]:
    notes = []
    if has_stamps:
        notes.append("only some of its answers have a time of day, so none of those is used")
    if not is_stated:
        advice = "ping -D would record the times"
        if not any(run.is_numbered for run in runs):
            advice = "on Windows a lost ping takes longer than that"
        notes.append(
            "it does not say how often ping sent, so its default of once a second is taken; "
            + advice
        )
    if len(runs) > 1:
        notes.append(f"its {len(runs)} runs of ping are joined, with no pause between them")
    return notes


def _stated_interval_s(lines: PingLines) -> float | None:
    if summaries := [run.interval_s for run in lines.runs if run.interval_s]:
        return median(summaries)
    if not any(run.is_numbered for run in lines.runs):
        return None  # to Windows, -i is the TTL
    return lines.interval_s or None


def _counted_times(runs: list[PingRun], usual_s: float) -> Times:
    times, start_s = [], 0.0
    for run in runs:
        first, last = _extent(run)
        interval_s = run.interval_s or usual_s
        times.append(
            {at: start_s + (at - first) * interval_s for at in (first, *run.answers, last)}
        )
        start_s += (last - first + 1) * interval_s
    return times


def _stamped_times(runs: list[PingRun]) -> Times:
    places = [(n, at) for n, run in enumerate(runs) for at in {**run.answers, **run.unanswered}]
    lines = [runs[n].answers.get(at) or runs[n].unanswered[at] for n, at in places]
    order = sorted(range(len(lines)), key=lambda n: lines[n].line)
    stamps_s = _stamps_s([lines[n] for n in order])
    if all(each.is_integer() for each in stamps_s):
        sent_s = _spread(stamps_s)
    else:
        # ping stamps an answer when it comes, but a loop may print the date before it pings.
        # ping sends at an even pace, which shows which of the two it was.
        earlier_s = [each - lines[n].rtt_s for each, n in zip(stamps_s, order, strict=True)]
        sent_s = min(earlier_s, stamps_s, key=_unevenness)
    times: Times = [{} for _ in runs]
    for index, time_s in zip(order, sent_s, strict=True):
        run, place = places[index]
        times[run][place] = time_s
    return times


def _stamps_s(lines: list[Answer]) -> list[float]:
    stamps_s: list[float] = []
    dated = [each.stamp for each in lines if not _NUMBER.fullmatch(each.stamp)]
    try:
        clock = dates.Clock("", lambda: dated) if dated else None
    except InputError as error:  # its advice is for a table with a heading
        cause = str(error).partition("; ")[0]
        raise InputError(f"{cause}; write the dates like 2026-03-01") from error
    for each in lines:
        try:
            if clock and not _NUMBER.fullmatch(each.stamp):
                stamp_s = clock.read(each.stamp)
            else:
                stamp_s = float(each.stamp.replace(",", "."))
                stamp_s /= 1000 if stamp_s > _MOST_SECONDS else 1
            if stamps_s and stamp_s < stamps_s[-1] - 1:
                raise InputError(
                    "its time is before that of the line above; times must not decrease"
                )
        except InputError as error:
            raise InputError(f"line {each.line}: {error}") from error
        stamps_s.append(stamp_s)
    return stamps_s


def _spread(whole_seconds: list[float]) -> list[float]:
    """Spread the pings that are stamped with the same second evenly over it.

    The first and the last second may be partly used, so they take the pace of the others.
    """
    counts = [(second, len(list(same))) for second, same in groupby(whole_seconds)]
    usual = median(count for _, count in counts[1:-1] or counts)
    times_s = []
    for index, (second, count) in enumerate(counts):
        parts = max(count, usual) if index in (0, len(counts) - 1) else count
        skipped = parts - count if index == 0 else 0
        times_s += [second + (skipped + n) / parts for n in range(count)]
    return times_s


def _unevenness(times_s: list[float]) -> float:
    steps_s = [b - a for a, b in pairwise(sorted(times_s))] or [0.0]
    usual_s = median(steps_s)
    off_pace_s = median(abs(each - usual_s) for each in steps_s)
    return round(off_pace_s + abs(usual_s - round(usual_s, 2)), 6)  # people choose round intervals


def _measured_interval_s(times: Times) -> float | None:
    steps_s = [
        (each[b] - each[a]) / (b - a) for each in times for a, b in pairwise(sorted(each))
    ] or [b - a for a, b in pairwise(time_s for each in times for time_s in each.values())]
    return max(median(steps_s), 0.0) if steps_s else None
