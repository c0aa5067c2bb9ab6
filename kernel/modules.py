"""People's own kernel modules: congestion controls and qdiscs in C, built for the guest."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import Parameter, suggest
from fairbed.datapath.system.linux import IN_GUEST
from fairbed.kernel.offers import Offers, offers

if TYPE_CHECKING:  # every plan imports this file, and few have modules
    from fairbed.kernel.loadable.faults import Binary
    from fairbed.kernel.loadable.loading import Loadable

_BOUNDS = {
    "byte": (0, 2**8 - 1),
    "short": (-(2**15), 2**15 - 1),
    "ushort": (0, 2**16 - 1),
    "int": (-(2**31), 2**31 - 1),
    "long": (-(2**63), 2**63 - 1),
    **dict.fromkeys(("uint", "hexint"), (0, 2**32 - 1)),
    **dict.fromkeys(("ulong", "ullong"), (0, 2**64 - 1)),
}
_BUILDERS = ("compiling.py", "trial.py", "loading.py")  # a change of these outdates the cache


@dataclass(frozen=True)
class QdiscLimit:
    """What bounds a module's qdisc, as a flood has shown. limits.c has the method."""

    # "interface", "packets", "bytes" or "nothing"; or why it cannot be used: "options", "uncounted"
    obeys: str
    own: int  # its `limit`, in packets or bytes


@dataclass(frozen=True)
class Module:
    source: Path
    built: Path
    files: tuple[Path, ...]  # the source, then the user's headers that it includes
    offers: Offers  # what it adds
    parameters: dict[str, Parameter]
    headers: Mapping[str, Path]  # those among `files`, by their names from the source's folder
    name: str
    notes: tuple[str, ...]  # on what was adapted for it
    limits: Mapping[str, QdiscLimit]
    compiled_in: str

    def parameters_by_key(self) -> dict[str, Parameter]:
        """Return them by a scenario's keys, which are in lower case as C's names need not be."""
        return {name.lower(): each for name, each in self.parameters.items()}

    def binary(self) -> "Binary":
        from fairbed.kernel.loadable.faults import Binary

        return Binary(self.built, self.compiled_in, {f"{self.name}.c": self.source, **self.headers})

    def parse(self, values: Mapping[str, object]) -> dict[str, object]:
        """Return the values of parameters as the module takes them."""
        parsed = {}
        for key, value in values.items():
            if key not in self.parameters:
                advice = suggest(key, self.parameters)
                raise InputError(f'{self.source} has no parameter "{key}"; {advice}')
            try:
                parsed[key] = self.parameters[key].parse(value)
            except InputError as error:
                raise InputError(f"{self.source}: {key}: {error}") from error
        return parsed

    def recipe(self, values: Mapping[str, object]) -> "ModuleRecipe":
        return ModuleRecipe(str(self.source.absolute()), self.parse(values), self.headers, self)

    def changed(self, values: Mapping[str, object]) -> dict[str, object]:
        """Return those that are not the defaults. The rest are left as the source has them."""
        return {k: x for k, x in self.parse(values).items() if x != self.parameters[k].default}

    def uses(self, symbols: str) -> bool:
        """Return whether it uses a symbol or an inline function whose name matches a pattern."""
        return re.search(rf"\0(?:{symbols})\0".encode(), self.built.read_bytes()) is not None

    def may_print(self) -> bool:
        return self.uses("printk_of_module")

    def loadable(self, values: Mapping[str, object]) -> "Loadable":
        from fairbed.kernel.loadable.loading import Loadable

        given = self.changed(values).items()
        words = (f'{key}="{int(x) if isinstance(x, bool) else x}"' for key, x in given)
        return Loadable(self.name, self.built.read_bytes(), " ".join(words))


@dataclass(frozen=True)
class ModuleRecipe:
    """A C file, and the values of its parameters, in a form that crosses processes."""

    source: str
    values: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, Path] = field(default_factory=dict)  # as `module_of` takes them
    built: Module | None = field(default=None, repr=False)  # so that a later edit changes no run

    def module(self) -> Module:
        return self.built or module_of(Path(self.source), self.headers)


def module_of(source: Path, headers: Mapping[str, Path] | None = None) -> Module:
    """Build a module and load it once in a guest, unless that has been done for the same text.

    `headers` says where those are that do not lie where their names lead from the source.
    """
    import hashlib
    import json
    import logging

    from fairbed.kernel import finding, kit
    from fairbed.kernel.loadable import compiling, module_text, trial

    if IN_GUEST:
        raise InputError(
            f"{source} needs a guest of its own, and this is one; use it with `fairbed run "
            "--clock virtual`, outside `fairbed virtual`"
        )
    text, kernel = module_text.read_module(source, headers or {}), finding.find_kernel()
    parts = (text.digest(), kernel.sha256, kit.digest_of_kit(kernel.path))
    key = hashlib.sha256("".join(parts).encode() + _builders()).hexdigest()[:24]
    target = finding.cache_folder() / "modules" / key
    is_new = not target.is_dir()
    compiling.made_once(target, lambda folder: trial.build_and_try(text, kernel, folder))
    found = json.loads((target / trial.FINDINGS).read_text())
    if is_new and found["warnings"]:
        logging.getLogger(__name__).info("gcc warns of %s:\n%s", source, found["warnings"])
    limits = re.findall(r"^fairbed-limit (\S+) (\w+) (\d+)$", found["answer"], re.MULTILINE)
    return Module(
        source=source,
        built=target / trial.BUILT,
        files=tuple(text.paths.values()),
        offers=Offers.read(found["answer"]).without(offers()),
        parameters=_parameters(found["answer"], (target / trial.BUILT).read_bytes()),
        headers={name: path for name, path in text.paths.items() if name != text.main},
        name=text.name,
        notes=tuple(f"{source.name}: {note}" for note in found["notes"]),
        limits={name: QdiscLimit(obeys, int(own)) for name, obeys, own in limits},
        compiled_in=found["folder"],
    )


@cache
def _builders() -> bytes:
    return b"".join(
        Path(__file__).with_name("loadable").joinpath(name).read_bytes() for name in _BUILDERS
    )


def _parameters(answer: str, image: bytes) -> dict[str, Parameter]:
    """The kernel has said their defaults. Their types and descriptions are in the module's file."""

    def stated(tag: bytes) -> dict[str, str]:
        found = re.findall(tag + rb"=(\w+):([^\0]*)", image)
        return {name.decode(): text.decode(errors="replace") for name, text in found}

    types, docs, parameters = stated(b"parmtype"), stated(b"parm"), {}
    for name, coded in sorted(re.findall(r"^fairbed-parameter (\S+) (\w*)$", answer, re.MULTILINE)):
        text = bytes.fromhex(coded).decode(errors="replace").removesuffix("\n")
        kind, doc = types.get(name, ""), " ".join(docs.get(name, "").split())
        if kind in _BOUNDS:
            parameter = Parameter(name, "whole", int(text, 0), doc, bounds=_BOUNDS[kind])
        elif kind in ("bool", "invbool"):
            parameter = Parameter(name, "switch", text == "Y", doc)
        elif bounds := _BOUNDS.get(kind.removeprefix("array of ")):
            parameter = Parameter(name, "list", text, doc, bounds=bounds)
        else:
            parameter = Parameter(name, "text", "" if text == "(null)" else text, doc)
        parameters[name] = parameter
    return parameters
