"""The scheme registry: which discipline and tagger a name stands for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import dropwhile
from pathlib import Path
from typing import Any

from fairbed.datapath import params
from fairbed.datapath.discipline import Discipline
from fairbed.datapath.errors import InputError
from fairbed.datapath.plugins import Recipe, load_class
from fairbed.datapath.tagger import Tagger
from fairbed.datapath.units import Amount, parse_amount, parse_rate
from fairbed.kernel.congestion_control import CongestionControl
from fairbed.kernel.modules import Module, ModuleRecipe, module_of
from fairbed.kernel.offers import offers_if_built
from fairbed.scenario.congestion import OF_THE_STOCK_GUEST
from fairbed.scenario.tc.qdiscs import QDISCS
from fairbed.scenario.tc.script import INGRESS, TcCommand, commands_in
from fairbed.scenario.tc.shapers import Shaper
from fairbed.scenario.tc.tree import is_for_tc, link_setup, scheme_setup

ENTRY_POINT_GROUP = "fairbed.schemes"
# Each one's discipline in `core`, and its tagger in `edge`.
BUILT_IN: dict[str, tuple[str, str | None]] = {
    "fifo": ("fifo:Fifo", None),
    "red": ("red:Red", None),
    "fred": ("fred:Fred", None),
    "ered": ("ered:Ered", None),
    "drr": ("drr:Drr", None),
    "drr+": ("drr_plus:DrrPlus", None),
    "csfq": ("csfq:Csfq", "csfq:CsfqTagger"),
    "tuf": ("tuf:Tuf", "tuf:TufTagger"),
    "tuf+": ("tuf_plus:TufPlus", "tuf_plus:TufPlusTagger"),
    "chablis": ("chablis:Chablis", "chablis:RttTagger"),
    "chardonnay": ("chablis:Chardonnay", "chablis:RttTagger"),
    "sffc": ("sffc.discipline:Sffc", None),
    "codel": ("codel:Codel", None),
    "fq_codel": ("fq_codel:FqCodel", None),
    "pie": ("pie:Pie", None),
    "cake": ("cake:Cake", None),
    "dualpi2": ("dualpi2:Dualpi2", None),
    "hcsfq": ("hcsfq:Hcsfq", "csfq:CsfqTagger"),
    "aifo": ("aifo:Aifo", "tuf_plus:LongRunTagger"),
    "airtime": ("airtime:Airtime", None),
}
LINUX = "linux:"  # before a name or tc's words, it asks for the kernel's own qdisc
# The kernel's qdiscs that need no words, each with those that give it a link's settings.
LINUX_QDISCS = {
    **dict.fromkeys(("pfifo", "codel", "pie", "fq_pie", "dualpi2", "sfq"), "limit {packets}"),
    "bfifo": "limit {bytes}",
    "red": "limit {bytes} avpkt {usual_packet} bandwidth {rate}",
    "fq_codel": "limit {packets} memory_limit {usual_memory}",
    "cake": "bandwidth {rate} overhead {overhead} memlimit {memory}",
}
# These shape, need classes, or are no queue, so none can stand alone beneath a link's shaper.
_NEVER_BARE = {
    *("netem", "tbf", "htb", "drr", "hfsc", "qfq"),
    *("ingress", "clsact", "noqueue", "mq", "mqprio", "cake_mq"),
}
_UNUSABLE = {
    "options": "cannot start without options, and tc can give it none; let its init take "
    "defaults, or module parameters",
    "uncounted": "does not count its packets in sch->q.qlen, so no shaper would ask it for one",
}


@dataclass(frozen=True)
class Scheme:
    name: str  # as the user gave it
    key: str  # its table in a scenario: [scheme.KEY]
    discipline: str
    tagger: str | None
    # If its name is tc's words:
    given: Mapping[str, object] = field(default_factory=dict)  # parameters
    buffer: Amount | None = None  # in place of the link's
    shaper: Shaper | None = None  # that it is beneath
    notes: tuple[str, ...] = ()

    def classes(self) -> list[Any]:
        return [load_class(each) for each in (self.tagger, self.discipline) if each]

    def summary(self) -> str:
        return (load_class(self.discipline).__doc__ or "").strip().partition("\n")[0]

    def parameters(self) -> dict[str, params.Parameter]:
        described: dict[str, params.Parameter] = {}
        for kind in self.classes():
            described |= params.describe(kind.Params)
        return described

    def recipes(self, values: Mapping[str, object]) -> tuple[Recipe, Recipe | None]:
        def recipe(reference: str) -> Recipe:
            return Recipe(
                reference, params.parse(load_class(reference).Params, {**values, **self.given})
            )

        return recipe(self.discipline), recipe(self.tagger) if self.tagger else None

    def shaper_bps(self, values: Mapping[str, object]) -> float | None:
        """The rate to which it slows a link, if it has one."""
        kind, parameters = self.recipes(values)[0].load()
        rates_bps = kind.shaper_bps(parameters), self.shaper.rate_bps if self.shaper else None
        return min(filter(None, rates_bps), default=None)

    def is_built_in(self) -> bool:
        return Recipe(self.discipline).is_built_in()

    def file(self) -> Path | None:
        source = self.discipline.rpartition(":")[0]
        return Path(source) if source.endswith(".py") else None


@dataclass(frozen=True)
class LinuxParams:
    bandwidth: params.Bps | None = params.param(
        None, "the rate of its shaper, if that is to be below the link's"
    )


@dataclass(frozen=True)
class LinuxScheme(Scheme):
    """The kernel's own qdiscs, as tc's commands set them up. No daemon runs them."""

    commands: tuple[TcCommand, ...] = ()
    is_bare: bool = False  # one qdisc with no rate, which takes the link's rate and buffer
    rate_bps: float | None = None  # of the shaper that its commands have

    def classes(self) -> list[Any]:
        return []

    def summary(self) -> str:
        return f"The kernel's own {self.commands[-1].kind}. tc's words for it may follow its name."

    def parameters(self) -> dict[str, params.Parameter]:
        return params.describe(LinuxParams) if self.is_bare else {}

    def recipes(self, values: Mapping[str, object]) -> tuple[Recipe, Recipe | None]:
        raise InputError(f"{self.name} is the kernel's, and runs only on a testbed's links")

    def shaper_bps(self, values: Mapping[str, object]) -> float | None:
        given = values.get("bandwidth") if self.is_bare else None
        return parse_rate(given) if given else self.rate_bps


@dataclass(frozen=True, kw_only=True)
class ModuleScheme(LinuxScheme):
    """A qdisc in a C file, which a guest loads as a module. Its `discipline` is that file."""

    module: Module

    def summary(self) -> str:
        return f"The qdisc {self.commands[0].kind}, as a module of the guest kernel."

    def parameters(self) -> dict[str, params.Parameter]:
        return super().parameters() | self.module.parameters_by_key()

    def shaper_bps(self, values: Mapping[str, object]) -> float | None:
        own = self.module.parameters_by_key()
        return None if "bandwidth" in own else super().shaper_bps(values)

    def recipes(self, values: Mapping[str, object]) -> tuple[Recipe, Recipe | None]:
        raise InputError(
            f"{self.name} is a kernel module, and runs only in a guest; try it with `fairbed run "
            "--clock virtual`"
        )

    def module_recipe(self, values: Mapping[str, object]) -> ModuleRecipe:
        own = self.module.parameters_by_key()
        return self.module.recipe({own[key].name: x for key, x in values.items() if key in own})

    def is_built_in(self) -> bool:
        return False

    def file(self) -> Path:
        return self.module.source


@cache
def installed() -> dict[str, str]:
    """Schemes that other packages offer, by name."""
    from importlib.metadata import entry_points

    return {point.name.lower(): point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


def is_path(name: str) -> bool:
    return not (is_for_tc(name) or _is_linux(name)) and (":" in name or _is_source(name))


def _is_source(name: str) -> bool:
    return name.strip().endswith((".py", ".c"))


def _is_linux(name: str) -> bool:
    return name.strip().lower().startswith(LINUX)


def find_scheme(
    name: str,
    find_file: Callable[[str], Path] = Path,
    find_headers: Callable[[Path], Mapping[str, Path]] = lambda source: {},
) -> Scheme:
    """A scheme by name or by tc's words; or as `file.py:Name` or `file.c`, which is loaded."""
    if _is_linux(name) or is_for_tc(name):
        try:
            return _of_linux(name.strip()) if _is_linux(name) else in_tcs_words(name.strip())
        except InputError as error:
            raise InputError(f'scheme "{" ".join(name.split())[:60]}": {error}') from error
    key = name.strip().lower()
    if key in BUILT_IN:
        discipline, tagger = BUILT_IN[key]
        return Scheme(key, key, f"fairbed.core.{discipline}", tagger and f"fairbed.edge.{tagger}")
    if name.strip().endswith(".c"):
        file = find_file(name.strip()).absolute()
        return _of_module(name.strip(), module_of(file, find_headers(file)))
    if is_path(name):
        source, _, attribute = name.strip().rpartition(":")
        if not source.endswith(".py"):
            raise InputError(f'scheme "{name}": write a scheme of your own as path/to/file.py:Name')
        return _plug_in(
            name.strip(), attribute.lower(), f"{find_file(source).absolute()}:{attribute}"
        )
    if key in installed():
        return _plug_in(key, key, installed()[key])
    if key in OF_THE_STOCK_GUEST:
        raise InputError(
            f'"{name}" is a congestion control, and a scheme is a queue; '
            f"use --set flow.0.cc={key}, or --sweep with several"
        )
    raise InputError(f'scheme "{name}" is unknown; {params.suggest(key, scheme_names())}')


def scheme_names() -> list[str]:
    """Return every name that is a scheme by itself."""
    return list(dict.fromkeys([*BUILT_IN, *installed(), *(LINUX + x for x in LINUX_QDISCS)]))


def in_tcs_words(text: str) -> Scheme:
    """Return fairbed's own scheme for the qdisc that tc's words describe."""
    setup = scheme_setup(text)
    scheme = replace(
        find_scheme(setup.name),
        name=text,
        given=setup.qdisc.parameters,
        buffer=parse_amount(setup.qdisc.buffer) if setup.qdisc.buffer else None,
        shaper=setup.shaper,
        notes=tuple(setup.notes),
    )
    scheme.recipes({})[0].load()
    return scheme


def _of_linux(name: str) -> LinuxScheme:
    """fairbed reads any shaper or netem itself, since the ideal shares depend on them."""
    text, notes = name[len(LINUX) :].strip(), list[str]()
    every = commands_in(text, notes)
    if any(x.parent == INGRESS and x.subject == "filter" and x.verb != "delete" for x in every):
        raise InputError(
            "a scheme has no filters on ingress or clsact; give a policer as the link's police"
        )
    given = (each for each in every if each.parent != INGRESS)
    commands = tuple(dropwhile(lambda command: command.verb == "delete", given))
    kinds = {each.kind for each in commands}
    if len({each.device for each in commands} - {""}) > 1:
        raise InputError("these commands are for several devices, but a link takes those of one")
    if any("bpf" in word for each in commands for word in each.words):
        raise InputError("a scheme's name never loads code; leave out the filter")
    is_one_qdisc = len(commands) == 1 and (
        kinds <= LINUX_QDISCS.keys() or kinds <= _other_bare_qdiscs()
    )
    if is_one_qdisc and kinds != {"cake"}:
        rate_bps = None
    elif not kinds & {"netem", "tbf", "htb", "cake"}:
        known = {*LINUX_QDISCS, *_other_bare_qdiscs(), "netem", "tbf"}
        advice = params.suggest("".join(text.split()[:1]), known)
        raise InputError(f"name one of the kernel's qdiscs, alone or beneath a shaper; {advice}")
    elif kinds & QDISCS.keys():
        rate_bps = in_tcs_words(text).shaper_bps({})
    else:
        rate = link_setup(text).keys.get("rate")
        rate_bps = parse_rate(rate) if rate else None
    if not (is_one_qdisc or rate_bps or "netem" in kinds):
        raise InputError("several commands need a shaper; or give the qdisc's words in one line")
    is_bare = is_one_qdisc and not rate_bps
    return LinuxScheme(
        name=LINUX + (text if is_for_tc(text) else text.lower()),
        key=LINUX + (commands[0].kind if is_bare else text),
        discipline="fairbed.core.fifo:Fifo",  # of the link that lies ahead of it
        tagger=None,
        notes=tuple(notes),
        commands=commands,
        is_bare=is_bare,
        rate_bps=rate_bps,
    )


def _other_bare_qdiscs() -> set[str]:
    offered = offers_if_built()
    return set(offered.qdiscs) - _NEVER_BARE if offered else set()


def _of_module(name: str, module: Module) -> ModuleScheme:
    kinds = module.offers.qdiscs
    if not kinds:
        advice = "; pass a congestion control to --cc" if module.offers.congestion_controls else ""
        raise InputError(f"{name} registers no qdisc{advice}")
    if len(kinds) > 1:
        raise InputError(f"{name} registers {' and '.join(kinds)}, but a scheme is one qdisc")
    if why := _UNUSABLE.get(module.limits[kinds[0]].obeys):
        raise InputError(f"{name}: the qdisc {kinds[0]} {why}")
    return ModuleScheme(
        name=name,
        key=kinds[0].lower(),
        discipline=str(module.source),
        tagger=None,
        notes=module.notes,
        commands=(TcCommand(kind=kinds[0]),),
        is_bare=True,
        module=module,
    )


def _plug_in(name: str, key: str, reference: str) -> Scheme:
    kind = load_class(reference)
    if _is_subclass(kind, CongestionControl):
        raise InputError(f'"{name}" is a congestion control, and no scheme; pass it with --cc')
    if not _is_subclass(kind, Discipline):
        raise InputError(f'scheme "{name}" must be a subclass of fairbed.Discipline')
    if kind.tagger is not None and not _is_subclass(kind.tagger, Tagger):
        raise InputError(f'scheme "{name}": its tagger must be a subclass of fairbed.Tagger')
    scheme = Scheme(name, key, reference, f"{reference}.tagger" if kind.tagger else None)
    scheme.parameters()  # a badly typed one is an error now, not in a daemon
    return scheme


def _is_subclass(kind: object, base: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, base)
