"""The congestion controls that `--cc` brings: modules in C, and classes in Python."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fairbed.datapath import params
from fairbed.datapath.errors import InputError
from fairbed.datapath.plugins import Recipe, classes_in, load_class
from fairbed.datapath.system.clock import IN_GUEST, VIRTUAL
from fairbed.kernel.congestion_control import CongestionControl, check_control
from fairbed.kernel.modules import Module, ModuleRecipe, module_of
from fairbed.scenario import congestion

FindHeaders = Callable[[Path], Mapping[str, Path]]  # of a C file that is a copy


@dataclass(frozen=True)
class OwnControl:
    """One of them. A module may register several, which then share its parameters."""

    given: str  # as `--cc` has it
    name: str  # as a flow's `cc` has it
    needs_ecn: bool
    file: Path

    def parameters(self) -> Mapping[str, params.Parameter]:
        raise NotImplementedError

    def classes(self) -> list[Any]:
        return []


@dataclass(frozen=True)
class PythonControl(OwnControl):
    reference: str

    def classes(self) -> list[Any]:
        return [load_class(self.reference)]

    def parameters(self) -> Mapping[str, params.Parameter]:
        return params.describe(load_class(self.reference).Params)

    def recipe(self, values: Mapping[str, object]) -> Recipe:
        return Recipe(self.reference, params.parse(load_class(self.reference).Params, values))


@dataclass(frozen=True)
class ModuleControl(OwnControl):
    module: Module

    def parameters(self) -> Mapping[str, params.Parameter]:
        return self.module.parameters_by_key()


def is_code(word: str) -> bool:
    return file_of(word).endswith((".c", ".C", ".py"))


def file_of(given: str) -> str:
    """Return it without the name of its class."""
    source = given.rpartition(":")[0]
    return source if source.endswith(".py") else given


def needs_ecn(name: str, clock: str, own: Mapping[str, OwnControl]) -> bool:
    return own[name].needs_ecn if name in own else congestion.needs_ecn(name, clock)


def require_own_guest(given: str, clock: str) -> None:
    if IN_GUEST:
        raise InputError(
            f"--cc {given} needs a guest of its own, and this is one; run it with --clock virtual "
            "in place of `fairbed virtual`, or give a C file to `fairbed virtual --cc`"
        )
    if clock != VIRTUAL:
        raise InputError(
            f"--cc {given} runs only in a guest, and is never loaded into this machine's kernel, "
            "so it cannot run on the real clock; add --clock virtual"
        )


def find_controls(
    given: Iterable[str],
    find_file: Callable[[str], Path] = Path,
    find_headers: FindHeaders = lambda source: {},
) -> dict[str, OwnControl]:
    """Return them by name. This builds each C file, and runs each Python file."""
    found: dict[str, OwnControl] = {}
    for word in dict.fromkeys(given):
        if not is_code(word):
            raise InputError(
                f'--cc "{word}" is neither a C file nor a class, like tcp_mine.c or mine.py:Mine; '
                f"to use one that the kernel has, set a flow's cc, as by --set flow.0.cc={word}"
            )
        file = find_file(file_of(word)).absolute()
        is_python = file_of(word).endswith(".py")
        for each in [_of_class(word, file)] if is_python else _of_c(word, file, find_headers(file)):
            if each.name in found:
                raise InputError(
                    f'{found[each.name].given} and {word} are both called "{each.name}"; rename one'
                )
            found[each.name] = each
    return found


def _of_class(given: str, file: Path) -> OwnControl:
    attribute = given[len(file_of(given)) + 1 :]
    if not attribute:
        names = classes_in(str(file), CongestionControl)
        if len(names) != 1:
            choice = f"name one, like {given}:{names[0]}" if names else "it needs one"
            raise InputError(
                f"{given} has {len(names)} subclasses of fairbed.CongestionControl; {choice}"
            )
        (attribute,) = names
    reference, name = f"{file}:{attribute}", attribute.lower()
    kind = load_class(reference)
    check_control(kind)
    if congestion.kernel_has(name, VIRTUAL):
        raise InputError(
            f'--cc {given} would be called "{name}", as one of the kernel\'s is; rename the class, '
            f"say to My{attribute}"
        )
    control = PythonControl(given, name, bool(kind.ecn), file, reference)
    control.parameters()  # a badly typed one is an error now, and not in a run
    return control


def _of_c(given: str, file: Path, headers: Mapping[str, Path]) -> list[OwnControl]:
    module = module_of(file, headers)
    names = module.offers.congestion_controls
    if not names:
        advice = "pass a qdisc to --scheme" if module.offers.qdiscs else "see `fairbed new cc`"
        raise InputError(f"{given} registers no congestion control; {advice}")
    for name in (each for each in names if each != each.lower()):
        raise InputError(f'{given} is called "{name}"; give it a name in lower case')
    return [ModuleControl(given, x, x in module.offers.need_ecn, file, module) for x in names]


def python_recipes(
    controls: Mapping[str, OwnControl], values: Mapping[str, Mapping[str, object]]
) -> dict[str, Recipe]:
    """`values` are a scenario's `[cc.NAME]` tables."""
    return {
        name: each.recipe(values.get(name, {}))
        for name, each in controls.items()
        if isinstance(each, PythonControl)
    }


def module_recipes(
    controls: Mapping[str, OwnControl], values: Mapping[str, Mapping[str, object]]
) -> list[ModuleRecipe]:
    modules: dict[Path, tuple[Module, dict[str, object]]] = {}
    for name, each in controls.items():
        if isinstance(each, ModuleControl):
            _, chosen = modules.setdefault(each.file, (each.module, {}))
            for key, written in values.get(name, {}).items():
                parameter = each.parameters()[key]
                if chosen.setdefault(parameter.name, written) != written:
                    raise InputError(
                        f"cc.{name}.{key}: the congestion controls of {each.given} share their "
                        "parameters, and this one has two values"
                    )
    return [module.recipe(chosen) for module, chosen in modules.values()]
