"""Each paper's headline experiment again with CUBIC, with BBR and with a mix.

BBR hardly slows down for a loss or a mark. TUF tags it as if it were Reno, and is fair again with
`tcp_model = false`. DRR+ signals through RED, and is fair again with a queue for each flow. SF-FC
leaves the TCP flows to compete with each other. Chablis signals through RED too. With CUBIC it
corrects too much, so that the farthest flows get more than the nearest.
"""

from fairbed.studies.papers import chablis, drr_plus, sffc, tuf
from fairbed.studies.papers.claims import at_least, ours
from fairbed.studies.papers.plots import rates_figure
from fairbed.studies.papers.readings import jain_of
from fairbed.studies.study.definition import Case, Study

_CONTROLS = {"cubic": ["cubic"], "bbr": ["bbr"], "mix": ["reno", "cubic", "bbr"]}
_FAIR = 0.95


def _again(paper: str, schemes: tuple[str, ...], base: Case, flow: str, count: int) -> Study:
    """The first of `schemes` is the control."""
    cases, claims = [], []
    for label, controls in _CONTROLS.items():
        changes = {**base.changes, f"flow.{flow}.cc": (controls * count)[:count]}
        case = Case(f"{base.name}-{label}", base.scenario, schemes, changes)
        claim = at_least(
            _FAIR, f"{paper}, {label}: Jain's index", "not asked", jain_of(case, paper)
        )
        cases.append(case)
        claims.append(ours(paper, claim, schemes[0]))
    figures = [rates_figure(case, label) for case, label in zip(cases, _CONTROLS, strict=True)]
    assumed = "The mix takes Reno, CUBIC and BBR in turn. The question is whether it stays fair."
    return Study(
        f"{paper}/today", "The headline under today's TCP", cases, claims, figures, assumed
    )


_FLOOD = tuf.FLOOD_31.changed({"scheme.tuf.b": 2})  # the default, which suits CUBIC
_LATENCIES = chablis.CASES[1].changed({"duration": "40s", "warmup": "12s"})
STUDIES = [
    _again("tuf", ("fifo", "tuf", "csfq"), _FLOOD, "tcp", 31),
    _again("csfq", ("fifo", "tuf", "csfq"), _FLOOD, "tcp", 31),
    _again("sffc", ("fifo", "sffc"), sffc.NARROW.changed({"duration": "16s"}), "tcp", 5),
    _again("drr+", ("fifo", "drr+"), drr_plus.FEW[4].changed({"duration": "20s"}), "line", 4),
    _again("chablis", ("red", "chablis"), _LATENCIES, "tcp", 30),
]
