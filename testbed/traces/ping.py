"""The output of ping on Linux, BSD, macOS or Windows. Half of each round trip goes to each way."""

import re
from array import array

from fairbed.datapath.errors import InputError
from fairbed.testbed.traces.log import Log, Rows, Wanted, numbered_lines
from fairbed.testbed.traces.steps import delay_log

_REPLY = re.compile(r"\s[^\W\d]{1,20} ?([=<]) ?(\d{1,9}(?:[.,]\d{1,9})?) ?ms\b", re.I)
_SEQUENCE = re.compile(r"(?:seq|req)[= ](\d{1,9})", re.I)
_STAMP = re.compile(r"^\s*\[(\d{1,12}[.,]\d{1,9})\]")
_SUMMARY = re.compile(r"(\d{1,9}) packets transmitted.{0,200}time (\d{1,12}) ?ms")
_INTERVAL = re.compile(r"\bping6?\s.{0,200}-i ?(\d{0,9}\.?\d{1,9})")
_UNANSWERED = re.compile(r"timed out|unreachable|general failure|zeit.berschreitung", re.I)
_SEQUENCES = 1 << 16


def _is_reply(line: str) -> bool:
    return _REPLY.search(line) is not None and not re.search(r"min.*max", line[:200], re.I)


def fits(text: str) -> bool:
    lines = text[:100_000].split("\n")
    return any(line.startswith(("PING ", "Pinging ")) for line in lines) or any(
        _is_reply(line) and re.search(r"ttl=|seq=|from ", line, re.I) for line in lines
    )


def _number(word: str) -> float:
    return float(word.replace(",", "."))


def read(text: str, wanted: Wanted) -> Log:
    if not wanted.is_delay:
        raise InputError("this is ping's output, which gives a delay; use it as delay_trace")
    if wanted.columns or wanted.units or wanted.is_round_trip is False:
        raise InputError("ping's output says what it holds; remove the keys that describe it")
    places, stamps_s, rtts_s = array("q"), array("d"), array("d")
    sent = 0  # as far as the lines so far show
    offset: int | None = None  # from a sequence number to its place
    for _, line in numbered_lines(text):
        if line.startswith("PING "):
            offset = None
        reply, sequence = _REPLY.search(line) if _is_reply(line) else None, _SEQUENCE.search(line)
        if "DUP!" in line or not (reply or sequence or _UNANSWERED.search(line)):
            continue
        place = sent
        if sequence:
            offset = sent - int(sequence[1]) if offset is None else offset
            place = offset + int(sequence[1])
            place += _SEQUENCES * round((sent - place) / _SEQUENCES)
        sent = max(sent, place + 1)
        if reply:
            places.append(place)
            rtts_s.append(_number(reply[2]) / (2000 if reply[1] == "<" else 1000))
            if stamp := _STAMP.match(line):
                stamps_s.append(_number(stamp[1]) - rtts_s[-1])
    if not rtts_s:
        raise InputError("no ping in it was answered, so it gives no delay")
    interval_s, notes = _interval_s(text, is_stamped := len(stamps_s) == len(rtts_s))
    rows = Rows()
    for index in sorted(range(len(places)), key=(stamps_s if is_stamped else places).__getitem__):
        rows.add(stamps_s[index] if is_stamped else places[index] * interval_s, rtts_s[index] / 2)
    if lost := max(sent - len(rtts_s), 0):
        notes.append(
            f"{lost} of its {sent} pings were lost, but the link loses nothing for that; add loss "
            "if you want it to"
        )
    last_s = None if is_stamped and len(rows.times_s) > 1 else interval_s
    return delay_log(rows, "ping's round trips, half for each way", notes, last_s)


def _interval_s(text: str, is_stamped: bool) -> tuple[float, list[str]]:
    if (summary := _SUMMARY.search(text[-2000:])) and int(summary[1]) > 1 and int(summary[2]):
        return int(summary[2]) / 1000 / (int(summary[1]) - 1), []
    if (option := _INTERVAL.search(text[:2000])) and float(option[1]):
        return float(option[1]), []
    unknown = "it does not say how often ping sent, so its default of once a second is taken"
    return 1.0, [] if is_stamped else [f"{unknown}; ping -D would record the times"]
