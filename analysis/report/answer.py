"""Who won and by how much, in a few sentences. An unfaithful or a flawed run is no candidate."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean

from fairbed.analysis.report.flaws import flaw_of
from fairbed.analysis.report.transfers.answer import is_timed, timed_answer, timed_ranges
from fairbed.analysis.results.result import Estimate, Run, SavedResult, Summary
from fairbed.analysis.results.summary import by_point, point_key, point_label, written, written_ms

# With repeats, a lead must exceed both intervals together, and also these.
_LEAST_JAIN_LEAD, _LEAST_QUEUE_PART = 0.005, 0.03
# One run has no interval, so a lead must exceed what another seed could change. That grows with the
# index's distance from 1, and with the queue.
_SINGLE_JAIN_LEAD, _SINGLE_QUEUE_MS, _SINGLE_PART = 0.04, 1.0, 0.5
_MOST_NAMED = 4
_NONE_FAITHFUL = "No run was faithful, so there is no answer: see the fidelity verdicts."


def answers(result: SavedResult) -> list[str]:
    """Return the answer at each point of a sweep, or the only one."""
    found = []
    for summaries in by_point(result.summary):
        point = summaries[0].point
        runs = [run for run in result.runs if run.point == point and run.fidelity.ok]
        text = _NONE_FAITHFUL
        if runs:
            text = _answer([each for each in summaries if each.faithful], runs)
            text += _unfaithful(summaries)
        found.append(f"At {point_label(point)}: {text}" if point else text)
    return found


def headline(result: SavedResult, each: Sequence[str]) -> str:
    """Return the only one of a result's answers, or else how far its main figure ranged."""
    if len(each) < 2:
        return "".join(each)
    runs = [run for run in result.runs if run.fidelity.ok]
    if not runs:
        return _NONE_FAITHFUL
    what, ranges = timed_ranges(runs) or _ranges([x for x in result.summary if x.faithful], runs)
    points = Counter(x.scheme for x in result.summary if x.faithful)
    told = [
        f"{text} for {x}" + f" (faithful at {points[x]} of them)" * (points[x] < len(each))
        for x, text in ranges.items()
    ]
    if len(told) > _MOST_NAMED:
        told[_MOST_NAMED - 2 : -1] = [f"in between for {len(told) - _MOST_NAMED + 1} more"]
    text = f"Over the {len(each)} points, {what} was {_joined(told)}." if told else ""
    if flawed := _flawed_schemes(runs):
        text += f" Some runs of {_joined(flawed)} had a flaw: see the answer at each point."
    return text.strip() or "See the answer at each point."


def _flawed_schemes(runs: Sequence[Run]) -> list[str]:
    rivals: dict[tuple[str, int], list[Run]] = {}
    for run in runs:
        rivals.setdefault((point_key(run.point), run.repeat), []).append(run)
    flawed = (run.scheme for same in rivals.values() for run in same if flaw_of(run, same))
    return [*dict.fromkeys(flawed)]


def _ranges(summaries: Sequence[Summary], runs: Sequence[Run]) -> tuple[str, dict[str, str]]:
    """Return a figure's name, and its lowest and highest mean for each scheme, the best first."""
    shared = any(sum(flow.type != "probe" for flow in run.flows) > 1 for run in runs)
    means: dict[str, list[float]] = {}
    for each in summaries:
        if value := each.jain if shared else each.queue_delay_ms:
            means.setdefault(each.scheme, []).append(value.mean)
    ranges = {}
    for scheme in sorted(means, key=lambda scheme: fmean(means[scheme]), reverse=shared):
        ends = min(means[scheme]), max(means[scheme])
        ranges[scheme] = " to ".join(dict.fromkeys(f"{x:.{3 if x <= 1 else 1}f}" for x in ends))
    return "Jain's index" if shared else "the median queue delay in ms", ranges


def _unfaithful(summaries: Sequence[Summary]) -> str:
    names = [
        f"{x.unfaithful} of {x.unfaithful + x.runs} runs of {x.scheme}" if x.faithful else x.scheme
        for x in summaries
        if x.unfaithful
    ]
    return f" Left out as unfaithful: {_joined(names)}." if names else ""


def _flaws(runs: Sequence[Run]) -> dict[str, str]:
    """Return a sentence for each scheme that has a flaw in any of its repeats."""
    found: dict[str, list[str]] = {}
    for run in runs:
        if flaw := flaw_of(run, [each for each in runs if each.repeat == run.repeat]):
            found.setdefault(run.scheme, []).append(flaw.text)
    sentences = {}
    for scheme, texts in found.items():
        count = sum(run.scheme == scheme for run in runs)
        often = f" ({len(texts)} of its {count} runs had such a flaw)" if count > 1 else ""
        sentences[scheme] = f"{scheme} {texts[0]}{often}."
    return sentences


def _answer(summaries: Sequence[Summary], runs: Sequence[Run]) -> str:
    """A flawed scheme may be named as a loser. Where it has not clearly lost, it is set aside."""
    flaws, alone = _flaws(runs), sum(flow.type != "probe" for flow in runs[0].flows) < 2
    ranked = sorted((each for each in summaries if each.jain), key=lambda each: -_jain(each).mean)
    sound = [each for each in ranked if each.scheme not in flaws]
    if timed := [*timed_answer(runs, flaws)]:
        sharing = sum(flow.type != "probe" and not is_timed(flow) for flow in runs[0].flows)
        if sound and sharing > 1:
            timed.append(_fairest(sound) if sound[1:] else _figures(sound[0], alone=False))
        return " ".join(filter(None, (_told(flaws), *timed)))
    if not sound and not flaws:
        return "No flow had a share to get, so there is no answer."
    if not sound:
        if len(summaries) > 1:
            return f"No scheme is named the best. {_told(flaws)}"
        return " ".join([_told(flaws), *(_figures(each, alone) for each in ranked)])
    losers = [x for x in ranked if not alone and _is_fairer(_jain(sound[0]), _jain(x))]
    kept = [each for each in ranked if each in sound or each in losers]
    text = _figures(kept[0], alone) if len(kept) == 1 else _best(kept, alone)
    if aside := {x: text for x, text in flaws.items() if all(x != each.scheme for each in kept)}:
        return f"{_told(aside)} Of the rest, {text}"
    return text


def _told(flaws: Mapping[str, str]) -> str:
    told = [*flaws.values()]
    if len(told) > _MOST_NAMED:
        told[_MOST_NAMED - 1 :] = [f"{_joined([*flaws][_MOST_NAMED - 1 :])} had such flaws too."]
    return " ".join(told)


def _figures(summary: Summary, alone: bool) -> str:
    if alone:
        return _best([summary], alone)
    return f"{summary.scheme} gave a Jain's index of {_index(summary)}. {_queue(summary)}"


def _best(ranked: Sequence[Summary], alone: bool) -> str:
    if alone:
        return f"{_shortest_queue(ranked)} One flow has nobody to share with."
    return _fairest(ranked)


def _jain(summary: Summary) -> Estimate:
    assert summary.jain is not None
    return summary.jain


def _wait(summary: Summary) -> Estimate:
    assert summary.queue_delay_ms is not None
    return summary.queue_delay_ms


def _tail(summary: Summary) -> Estimate:
    assert summary.queue_delay_p99_ms is not None
    return summary.queue_delay_p99_ms


def _is_fairer(best: Estimate, other: Estimate) -> bool:
    if best.ci95 is None or other.ci95 is None:
        noise = max(_SINGLE_JAIN_LEAD, _SINGLE_PART * (1 - other.mean))
    else:
        noise = max(_LEAST_JAIN_LEAD, best.ci95 + other.ci95)
    return best.mean - other.mean > noise


def _is_shorter(best: Estimate, other: Estimate) -> bool:
    if best.ci95 is None or other.ci95 is None:
        noise = max(_SINGLE_QUEUE_MS, _SINGLE_PART * other.mean)
    else:
        noise = max(_LEAST_QUEUE_PART * other.mean, best.ci95 + other.ci95)
    return other.mean - best.mean > noise


def _too_close(level: Sequence[Summary]) -> str:
    single = any(each.runs == 1 for each in level)
    return "too close to tell apart" + (" in single runs" if single else "")


def _fairest(ranked: Sequence[Summary]) -> str:
    best = ranked[0]
    behind = [each for each in ranked if _is_fairer(_jain(best), _jain(each))]
    level = [each for each in ranked if each not in behind]
    ends = [*behind[:1], *behind[1:][-1:]]
    others = " and ".join(f"{_index(each)} for {each.scheme}" for each in ends)
    if len(level) == 1:
        index = f"a Jain's index of {_index(best)}"
        return f"{best.scheme} was the fairest, with {index}, against {others}. {_queue(best)}"
    span = " to ".join(dict.fromkeys(f"{_jain(each).mean:.3f}" for each in (level[-1], best)))
    text = f"{_listed(level)} were {_too_close(level)}, with a Jain's index of {span}"
    if not behind:
        return f"{text}. {_shortest_queue(level)}"
    return f"{text}, against {others}. Of those, {_shortest_queue(level)}"


def _shortest_queue(summaries: Sequence[Summary]) -> str:
    if unknown := [each for each in summaries if not each.queue_delay_ms]:
        known = [each for each in summaries if each.queue_delay_ms]
        text = f"{_listed(unknown)} had no measured queue delay."
        return f"{text} Of the rest, {_shortest_queue(known)}" if known else text
    best, *others = sorted(summaries, key=lambda each: _wait(each).mean)
    if not others:
        return f"{best.scheme} gave a queue delay with {_delays(best)}, {_use(best)}."
    steadiest = min(others, key=lambda each: _tail(each).mean)
    if _is_shorter(_tail(steadiest), _tail(best)) and _is_shorter(_wait(best), _wait(steadiest)):
        return (
            f"{best.scheme} and {steadiest.scheme} each led in one figure of the queue delay: "
            f"{best.scheme} had {_delays(best)}, and {steadiest.scheme} {_delays(steadiest)}."
        )
    if level := [each for each in others if not _is_shorter(_wait(best), _wait(each))]:
        tails = sorted((_tail(each) for each in (best, *level)), key=lambda each: each.mean)
        return (
            f"{_listed([best, *level])} had median queue delays that are "
            f"{_too_close([best, *level])}: {_ms(_wait(best))} to {_ms(_wait(level[-1]))}, with "
            f"99th percentiles of {_ms(tails[0])} to {_ms(tails[-1])}."
        )
    return (
        f"{best.scheme} had the shortest queue: {_delays(best)}, {_use(best)}, "
        f"against {_ms(_wait(others[0]))} and {_ms(_tail(others[0]))} for {others[0].scheme}."
    )


def _queue(summary: Summary) -> str:
    if not summary.queue_delay_ms:
        return f"Its queue delay is not measured, {_use(summary)}."
    return f"Its queue delay had {_delays(summary)}, {_use(summary)}."


def _index(summary: Summary) -> str:
    return written(summary.jain, 3)


def _ms(delay: Estimate) -> str:
    return f"{written_ms(delay)} ms"


def _delays(summary: Summary) -> str:
    return f"a median of {_ms(_wait(summary))} and a 99th percentile of {_ms(_tail(summary))}"


def _use(summary: Summary) -> str:
    return f"with the link {written(summary.utilization, 0, 100)}% used"


def _listed(summaries: Sequence[Summary]) -> str:
    return _joined([each.scheme for each in summaries])


def _joined(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
