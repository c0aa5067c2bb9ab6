"""What `fairbed under` has to say when its command has ended."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fairbed.analysis.analyse import analyse
from fairbed.analysis.loading import RESULTS
from fairbed.analysis.results.flows_csv import flows_csv
from fairbed.analysis.results.result import FlowResult, Run
from fairbed.analysis.results.summary import summarise
from fairbed.analysis.views import Result
from fairbed.datapath.units import Amount, format_time, rounded_rate
from fairbed.experiments.folder import Folder
from fairbed.experiments.task import describe_host
from fairbed.testbed.measurement import Measurement
from fairbed.testbed.planning.outside import DOWNLOAD, UPLOAD, as_it_went
from fairbed.testbed.planning.plan import Plan
from fairbed.testbed.reading.validation import Checked
from fairbed.wrapping.network import Wishes


@dataclass(frozen=True)
class Outcome:
    """A command that has run under a network. The first four are as `subprocess.run` gives them."""

    args: list[str]
    returncode: int
    stdout: Any
    stderr: Any
    result: Result

    @property
    def run(self) -> Run:
        """The one run of `result`."""
        return self.result.runs[0]

    @property
    def download(self) -> FlowResult:
        """The traffic towards the command."""
        return self.run.flow(DOWNLOAD)

    @property
    def upload(self) -> FlowResult:
        """The traffic away from it."""
        return self.run.flow(UPLOAD)

    @property
    def seconds(self) -> float:
        """How long the command ran."""
        return self.run.time_s[-1]


def result_of(
    wishes: Wishes, argv: Sequence[str], checked: Checked, plan: Plan, measurement: Measurement
) -> Result:
    plan = as_it_went(plan, measurement)
    run = analyse(plan, measurement, 1, {}, describe_host(plan))
    network = [str(wishes.network)] if isinstance(wishes.network, str | Path) else []
    given = vars(wishes) | {"network": None, "seed": plan.seed}
    options = [
        word
        for name, value in given.items()
        for each in (value if isinstance(value, list | tuple) else [value])
        for word in (
            () if each is None else ("--port" if name == "ports" else f"--{name}", str(each))
        )
    ]
    return Result(
        name=Path(network[0]).stem if network else "under",
        scenario=checked.spec.document() | {"duration": format_time(round(plan.duration_s, 3))},
        host=run.host,
        seed=plan.seed,
        repeats=1,
        complete=True,
        command=shlex.join(["fairbed", "under", *network, *options, "--", *argv]),
        summary=summarise([run]),
        runs=[run],
    )


def save(result: Result, folder: Folder) -> None:
    from fairbed.analysis.report.page import Report

    folder.write(RESULTS, result.model_dump_json() + "\n")
    folder.write("flows.csv", flows_csv(result))
    folder.write("report.html", Report({result.name: result}).html())


def summary(outcome: Outcome) -> Iterator[str]:
    run, own = outcome.run, (outcome.download, outcome.upload)
    yield f"fairbed: {outcome.seconds:.2f} s under {run.scheme}, with seed {run.seed}"
    for flow, link in zip(own, run.links, strict=False):
        size = Amount(float(f"{flow.data_bytes or 0:.3g}"))
        goodput = flow.goodput_bps
        parts = ["bytes not known" if goodput is None else f"{size} at {rounded_rate(goodput)}"]
        if flow is max(own, key=lambda each: each.sent_bps) and flow.data_bytes and flow.ideal_bps:
            parts.append(f"{flow.throughput_bps / flow.ideal_bps:.0%} of its share")
        parts += [f"RTT {flow.rtt_ms:.0f} ms"] if flow.rtt_ms else []
        parts += [f"queue {link.queue_delay_ms.p50:.1f} ms"] if link.queue_delay_ms else []
        parts += [] if flow.loss is None else [f"loss {flow.loss:.1%}"]
        yield f"  {flow.name:<9} {', '.join(parts)}"
    if others := [flow for flow in run.flows if flow.name not in (DOWNLOAD, UPLOAD)]:
        together = rounded_rate(sum(flow.throughput_bps for flow in others))
        index = "" if run.jain is None else f", Jain's index {run.jain:.3f}"
        yield f"  rivals    {len(others)} with {together} in all{index}"
    verdict = "ok" if run.fidelity.ok else f"UNFAITHFUL: {'; '.join(run.fidelity.reasons)}"
    yield f"  fidelity  {verdict}"
    yield from (f"  note      {note}" for note in run.notes)
