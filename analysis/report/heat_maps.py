"""Heat maps of a sweep of two keys."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from fairbed.analysis.report.style import Chart, Look, new_chart, short
from fairbed.analysis.report.summary_figures import MEASURES
from fairbed.analysis.results.result import Estimate, Summary
from fairbed.analysis.results.swept import as_numbers

_MOST_WRITTEN_COLUMNS, _MOST_WRITTEN_ROWS = 6, 12
_MOST_MAPPED_SCHEMES = 6
_LETTERS_ACROSS = 34
_OF_TRANSFERS = (
    ("query", "Mean query time of {} (ms)", "queries.mean_ms"),
    ("slowdown", "p99 slowdown of {}", "transfers.slowdown.p99"),
)
_Measure = tuple[str, str, Callable[[Summary], Estimate | None]]


def _figure(flow: str, key: str, summary: Summary) -> Estimate | None:
    return summary.transfers.get(flow, {}).get(key)


def _of_transfers(summaries: Sequence[Summary]) -> Iterator[_Measure]:
    """Yield the main figure of the first flow that has queries, or else slowdowns."""
    for name, label, key in _OF_TRANSFERS:
        flows = (x for each in summaries for x in each.transfers if _figure(x, key, each))
        if flow := next(flows, None):
            yield name, label.format(f'"{short(flow)}"'), partial(_figure, flow, key)
            return


def _ordered(summaries: Sequence[Summary], key: str) -> list[str]:
    values = list(dict.fromkeys(str(each.point[key]) for each in summaries))
    numbers = found[0] if (found := as_numbers(values)) else range(len(values))
    return [value for _, value in sorted(zip(numbers, values, strict=True))]


def heat_maps(summaries: Sequence[Summary]) -> Iterator[Chart]:
    """Draw each scheme's heat maps, on a common scale, if just two keys are swept."""
    if len(summaries[0].point) != 2:
        return
    x_key, y_key = summaries[0].point
    xs, ys = _ordered(summaries, x_key), _ordered(summaries, y_key)
    is_written = len(xs) <= _MOST_WRITTEN_COLUMNS and len(ys) <= _MOST_WRITTEN_ROWS
    x_labels = [short(x, 12) for x in xs]
    is_tight = len(xs) * (max(map(len, x_labels)) + 1) > _LETTERS_ACROSS
    slant: Look = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_tight else {}
    schemes = list(dict.fromkeys(each.scheme for each in summaries))[:_MOST_MAPPED_SCHEMES]
    for name, label, measure in (*_of_transfers(summaries), *MEASURES):
        means = [value.mean for each in summaries if (value := measure(each))]
        if not means:
            continue
        top = 1.0 if name in ("jain", "utilisation") else max(means) or 1.0
        for number, scheme in enumerate(schemes, 1):
            title = f"{short(scheme)}: {label}"
            chart, axes = new_chart(
                f"heat{number}-{name}", title, short(x_key, 50), short(y_key, 34)
            )
            cells = np.full((len(ys), len(xs)), np.nan)
            for each in summaries:
                if each.scheme != scheme or (value := measure(each)) is None:
                    continue
                x, y = xs.index(str(each.point[x_key])), ys.index(str(each.point[y_key]))
                cells[y, x] = value.mean
                text = f"{value.mean:.{4 if value.mean >= 999 else 3}g}" if is_written else ""
                colour = "black" if value.mean > top / 2 else "white"
                text += "" if each.faithful else " (!)"
                axes.text(x, y, text, ha="center", va="center", fontsize=9, color=colour)
            edges = np.arange(len(xs) + 1) - 0.5, np.arange(len(ys) + 1) - 0.5
            mesh = axes.pcolormesh(*edges, cells, vmin=0, vmax=top)
            chart.figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.04, 1)))
            axes.set_xticks(range(len(xs)), x_labels, **slant)
            axes.set_yticks(range(len(ys)), [short(y, 12) for y in ys])
            axes.grid(visible=False)
            yield chart
