"""Finds the studies of `fairbed reproduce`: the `STUDIES` of every module in this folder."""

import importlib
import pkgutil
from collections.abc import Sequence
from dataclasses import replace

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.datapath.units import parse_time
from fairbed.studies import papers
from fairbed.studies.study.definition import Case, Study, cases_of

PAPERS = ("tuf", "csfq", "sffc", "drr+", "chablis")  # which are run if nothing is named
# The name `published` stands for these results of others, which test the testbed itself.
PUBLISHED = ("rfc9438", "mathis", "ware", "anomaly", "bianchi", "dctcp", "hcsfq")


def family(study: Study) -> str:
    """Return the name of the study's paper or suite."""
    return study.name.partition("/")[0]


def everything() -> list[Study]:
    """Return the five papers' studies, each paper's with today's TCP last, and then the rest."""
    modules = pkgutil.walk_packages(papers.__path__, f"{papers.__name__}.")
    found = [x for m in modules for x in getattr(importlib.import_module(m.name), "STUDIES", ())]
    order = [*PAPERS, *PUBLISHED, *map(family, found)]
    return sorted(found, key=lambda x: (order.index(family(x)), x.name.endswith("/today")))


def select(names: Sequence[str]) -> list[Study]:
    """Return the studies with these names, or of these families. With none, the five papers'."""
    studies = everything()
    known = {name.lower() for study in studies for name in (study.name, family(study))}
    wanted = [name.strip().lower() for name in names or PAPERS]
    known.add("published")
    for name in wanted:
        if name not in known:
            raise InputError(f'there is no experiment "{name}"; {suggest(name, known)}')
    if "published" in wanted:
        wanted += PUBLISHED
    return [x for x in studies if x.name.lower() in wanted or family(x).lower() in wanted]


def adapted(studies: Sequence[Study], schemes: Sequence[str], quick: bool) -> list[Study]:
    """Return the studies as `--scheme` and `--quick` change them."""

    def adapt(study: Study, case: Case) -> Case:
        return replace(case, schemes=_schemes(study, case, schemes), is_shortened=quick)

    return [replace(study, cases=[adapt(study, x) for x in study.cases]) for study in studies]


def _schemes(study: Study, case: Case, schemes: Sequence[str]) -> tuple[str, ...]:
    """A study without criteria takes any schemes. TUF+'s suite can leave some of its own out."""
    if not schemes:
        return case.schemes
    if family(study) == "modern":
        if "tuf+" not in schemes:
            raise InputError(f"{study.name} is about tuf+, so --scheme must name that too")
        return tuple(each for each in case.schemes if each in schemes)
    if study.criteria:
        raise InputError(
            f"{study.name} is about schemes of its own; --scheme is for rfc7928 and modern"
        )
    return tuple(schemes)


def testbed_time_s(studies: Sequence[Study]) -> float:
    """Return how long one repeat takes, run after run, without building the testbeds."""
    return sum(
        len(case.schemes) * parse_time(case.document()[0].tables["duration"])
        for case in cases_of(studies)
    )
