"""Who won and by how much, in a sentence or two. An unfaithful run is no candidate."""

from collections.abc import Sequence

from fairbed.analysis.results.result import SavedResult, Summary
from fairbed.analysis.results.summary import point_key, point_label, written, written_ms

_LEAST_GAP = 0.005  # of Jain's index: single runs of one scheme differ by as much
_MOST_NAMED = 4


def answers(result: SavedResult) -> list[str]:
    """One for each point."""
    points: dict[str, list[Summary]] = {}
    for summary in result.summary:
        points.setdefault(point_key(summary.point), []).append(summary)
    found = []
    for summaries in points.values():
        point = summaries[0].point
        flows = next(run.flows for run in result.runs if run.point == point)
        text = _answer(summaries, alone=sum(flow.type != "probe" for flow in flows) < 2)
        found.append(f"At {point_label(point)}: {text}" if point else text)
    return found


def _answer(summaries: Sequence[Summary], alone: bool) -> str:
    ranked = sorted((each for each in summaries if each.faithful), key=lambda s: -s.jain.mean)
    if not ranked:
        return "No run was faithful, so there is no answer: see the fidelity verdicts."
    if alone:
        text = f"{_shortest_queue(ranked)} One flow has nobody to share with."
    elif len(ranked) == 1:
        text = f"{ranked[0].scheme} gave a Jain's index of {_index(ranked[0])}. {_queue(ranked[0])}"
    else:
        text = _fairest(ranked)
    if left_out := [each for each in summaries if not each.faithful]:
        text += f" Left out as unfaithful: {_listed(left_out)}."
    return text


def _fairest(ranked: Sequence[Summary]) -> str:
    best = ranked[0]

    def is_level(other: Summary) -> bool:
        noise = (best.jain.ci95 or 0) + (other.jain.ci95 or 0)
        return best.jain.mean - other.jain.mean <= max(noise, _LEAST_GAP)

    level = [each for each in ranked if is_level(each)]
    behind = [each for each in ranked if not is_level(each)]
    ends = [*behind[:1], *behind[1:][-1:]]
    others = " and ".join(f"{_index(each)} for {each.scheme}" for each in ends)
    against = f", against {others}" * bool(others)
    if len(level) == 1:
        index = f"a Jain's index of {_index(best)}"
        return f"{best.scheme} was the fairest, with {index}{against}. {_queue(best)}"
    span = dict.fromkeys(f"{each.jain.mean:.3f}" for each in (level[-1], best))
    return (
        f"{_listed(level)} were the fairest, too close to tell apart, with a Jain's index of "
        f"{' to '.join(span)}{against}. Of those, {_shortest_queue(level)}"
    )


def _shortest_queue(summaries: Sequence[Summary]) -> str:
    best, *others = sorted(summaries, key=lambda each: each.queue_delay_ms.mean)
    if not others:
        return f"{best.scheme} gave a median queue delay of {_delay(best)}, {_use(best)}."
    return (
        f"{best.scheme} had the shortest queue: a median of {_delay(best)} {_use(best)}, "
        f"against {_delay(others[0])} for {others[0].scheme}."
    )


def _queue(summary: Summary) -> str:
    return f"Its median queue delay was {_delay(summary)}, {_use(summary)}."


def _index(summary: Summary) -> str:
    return written(summary.jain, 3)


def _delay(summary: Summary) -> str:
    return f"{written_ms(summary.queue_delay_ms)} ms"


def _use(summary: Summary) -> str:
    return f"with the link {summary.utilization.mean:.0%} used"


def _listed(summaries: Sequence[Summary]) -> str:
    names = [each.scheme for each in summaries]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
