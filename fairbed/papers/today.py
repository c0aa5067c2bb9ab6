"""Each paper's headline experiment again with CUBIC, with BBR and with a mix, beside FQ-CoDel."""

from dataclasses import replace
from functools import partial

from fairbed.analysis.claims import Claim
from fairbed.papers import chablis, drr_plus, sffc, tuf
from fairbed.papers.study import Case, Study, at_least, rates_figure

_CONTROLS = {"cubic": ["cubic"], "bbr": ["bbr"], "mix": ["reno", "cubic", "bbr"]}
_FAIR = 0.95


def _again(paper: str, schemes: tuple[str, ...], base: Case, flow: str, count: int) -> Study:
    cases, claims = [], list[Claim]()
    for label, controls in _CONTROLS.items():
        changes = {**base.changes, f"flow.{flow}.cc": (controls * count)[:count]}
        case = replace(
            base, name=f"{base.name}-{label}", schemes=(*schemes, "fq_codel"), changes=changes
        )
        cases.append(case)
        claims += [
            at_least(
                _FAIR,
                f"{scheme}, {label}: Jain's index",
                "not asked",
                partial(tuf.jain_of, case, scheme),
            )
            for scheme in (paper, "fq_codel")
        ]
    figures = [rates_figure(case, label) for case, label in zip(cases, _CONTROLS, strict=True)]
    assumed = "The mix takes Reno, CUBIC and BBR in turn. The question is whether it stays fair."
    return Study(
        f"{paper}/today", "The headline under today's TCP", cases, claims, figures, assumed
    )


STUDIES = [
    _again("tuf", ("tuf", "csfq"), tuf.FLOOD_31, "tcp", 31),
    _again("csfq", ("tuf", "csfq"), tuf.FLOOD_31, "tcp", 31),
    _again("sffc", ("sffc",), sffc.NARROW, "tcp", 5),
    _again("drr+", ("drr+",), drr_plus.FEW[4], "line", 4),
    _again("chablis", ("chablis",), chablis.CASES[1], "tcp", 30),
]
