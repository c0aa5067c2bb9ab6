"""Writes the manual's table of the papers' claims from what `fairbed reproduce` saved.

Usage: .venv/bin/python scripts/claims.py FOLDER
"""

import json
import sys
from itertools import groupby
from pathlib import Path
from typing import Any

from manual import REFERENCE, table

OPENING = """\
# The papers' claims

This page has every claim that `fairbed reproduce` judges. [The papers](../explanation/papers.md)
says how they were measured, what the verdicts mean, and why some claims differ.

A claim is about the paper's `own` scheme, about a `rival` in that paper, or is a question of
`ours`. The control is the same figure with the scheme or case that is named swapped in."""
PAPERS = {"tuf": "TUF", "csfq": "CSFQ", "sffc": "SF-FC", "drr+": "DRR+", "chablis": "Chablis"}
HEADER = ["Experiment", "About", "Claim", "Published", "Allowed", "Measured", "Control", "Verdict"]
NOTICE = "<!-- scripts/claims.py writes this page from the results. -->"


def figure(judged: dict[str, Any]) -> str:
    interval = f" ± {judged['ci95']:.3f}" if judged["ci95"] >= 0.0005 else ""
    return f"{judged['measured']:z.3f}{interval}"


def row(claim: dict[str, Any]) -> list[str]:
    control, verdict = claim["control"], claim["verdict"]
    return [
        f"`{claim['experiment']}`",
        *(claim[key] for key in ("about", "claim", "published", "allowed")),
        figure(claim),
        f"{next(iter(control['swaps'].values()))}: {figure(control)}",
        f"**{verdict}**" if verdict == "differs" else verdict,
    ]


def main() -> None:
    saved = json.loads((Path(sys.argv[1]) / "claims.json").read_text())
    judged = [each for claim in saved["claims"] for each in (claim, claim["control"] or claim)]
    if saved["quick"] or any(x["quick_look"] or x["measured"] is None for x in judged):
        sys.exit("Every claim needs three faithful repeats at full length; go on with --resume")
    parts = [OPENING]
    for paper, claims in groupby(saved["claims"], lambda each: each["experiment"].split("/")[0]):
        parts += [f"## {PAPERS[paper]}", table(HEADER, map(row, claims))]
    (REFERENCE / "claims.md").write_text("\n\n".join([*parts, NOTICE]) + "\n")


if __name__ == "__main__":
    main()
