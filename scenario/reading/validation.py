"""Turns a document into a checked scenario, or reports all of its mistakes at once."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.datapath.plugins import companions_of
from fairbed.kernel.modules import Module
from fairbed.scenario import limits
from fairbed.scenario.own_controls import (
    ModuleControl,
    OwnControl,
    find_controls,
    is_code,
    require_own_guest,
)
from fairbed.scenario.reading import checks, defaults, stations
from fairbed.scenario.reading.document import Document, Key, Tables
from fairbed.scenario.reading.fabric import leaf_spine
from fairbed.scenario.reading.fabric.lines import check_lines
from fairbed.scenario.reading.groups import check_groups
from fairbed.scenario.reading.inputs import find_files
from fairbed.scenario.reading.reader import TableReader
from fairbed.scenario.reading.shorthand import written_out
from fairbed.scenario.reading.spec import (
    LOG_KEYS,
    DirectionSpec,
    FlowSpec,
    GroupSpec,
    HostSpec,
    LinkSpec,
    Spec,
)
from fairbed.scenario.reading.transfers.hosts import check_transfers
from fairbed.scenario.reading.transfers.sizes import find_sizes
from fairbed.scenario.schemes import LINUX, ModuleScheme, Scheme, find_scheme, is_path


@dataclass(frozen=True)
class Checked:
    spec: Spec
    schemes: dict[str, Scheme]  # every one that the scenario can use, by name
    notes: tuple[str, ...] = ()  # on how its lines and logs were read
    files: dict[str, Path] = field(default_factory=dict)  # where each of `spec.files` is
    controls: dict[str, OwnControl] = field(default_factory=dict)  # from `--cc`, by name

    def companions(self) -> dict[Path, Mapping[str, Path]]:
        """Return each file of the user's code, with the headers, modules and data that it needs."""
        files = [
            *(x.file() for x in self.schemes.values()),
            *(x.file for x in self.controls.values()),
        ]
        in_python = {x: companions_of(str(x)) for x in files if x and x.suffix == ".py"}
        return in_python | {module.source: module.headers for module in self.modules()}

    def modules(self) -> list[Module]:
        every = (*self.controls.values(), *self.schemes.values())
        return [each.module for each in every if isinstance(each, ModuleControl | ModuleScheme)]


def validate(
    document: Document, schemes: Sequence[str] = (), *, live: bool = False, needs_flows: bool = True
) -> Checked:
    """Check a scenario. `schemes` replace its own, and only they may name a file to load.

    A live testbed needs no flows, and has no warm-up and no end.
    """
    validation = _Validation(document, Spec.known_keys())
    return validation.run(schemes, live=live, needs_flows=needs_flows and not live)


class _Validation(TableReader):
    def run(self, chosen: Sequence[str], *, live: bool, needs_flows: bool) -> Checked:
        self.notes += self.document.notes
        tables = dict(self.document.tables)
        written = {name: tables.pop(name, []) for name in ("link", "host", "group", "flow")}
        spec = self.table(Spec, tables, ())
        if spec is None:  # go on with the keys that are right
            wrong = {key[0] for key, _ in self.problems}
            spec = Spec.model_validate({k: v for k, v in tables.items() if k not in wrong})
            spec.duration = limits.DURATION_S if "duration" in wrong else spec.duration
            spec.warmup = 0.0 if wrong & {"duration", "warmup"} else spec.warmup
        before = len(self.problems)
        if isinstance(written["link"], list):
            written["link"] = [
                written_out(
                    each, ("link", index), self.document.edited, self.problems, self.notes, spec.mtu
                )
                for index, each in enumerate(written["link"])
            ]
        if "fabric" in tables:
            self._write_out_fabric(spec, written)
        links = self.array(LinkSpec, "link", written["link"])
        hosts = self.array(HostSpec, "host", written["host"])
        groups = self.array(GroupSpec, "group", written["group"])
        spec.group = [*groups.values()] or None
        sound = len(self.problems) == before
        flows = self.array(FlowSpec, "flow", written["flow"])
        spec.link, spec.host, spec.flow = [*links.values()], [*hosts.values()], [*flows.values()]
        self._add((), checks.check_size(spec), fatal=True)
        if not written["link"] and not any(host.rate for host in spec.host) and sound:
            self.problems.append(((), "a scenario needs a [[link]] with from, to and rate"))
        if not written["flow"] and needs_flows:
            self.problems.append(((), "a run needs a [[flow]]; `fairbed up` works without one"))
        elif flows and needs_flows and not any(flow.names() for flow in spec.flow):
            self.problems.append(((), "every flow has a count of 0, so there is nothing to run"))
        files = self._files(spec)
        for index, link in links.items():
            self._find_traces(link, index)
        for index, host in hosts.items():
            self._add(("host", index), stations.check_station(host, spec))
            self._find_phy_trace(host, ("host", index, "phy_trace"))
        defaults.fill(spec)
        self._add((), checks.check_size(spec), fatal=True)
        timed = defaults.open_ended(spec) if live else spec
        self._add((), checks.check_top_level(timed, live))
        for index, link in links.items():
            self._add(("link", index), checks.check_link(link, timed))
        controls = self._controls(spec)
        for index, flow in flows.items():
            self._add(("flow", index), checks.check_flow(flow, timed, controls))
            self._add(("flow", index), check_transfers(flow, timed, self.notes))
            self._add(("flow", index), find_sizes(flow, self.document.find, self.notes))
        if sound and spec.routers():
            self._add((), check_lines(spec, flows))
            self._add((), checks.check_names(spec, flows, spec.routers()))
            self._add((), check_groups(spec, flows))
            if all(link.rate or link.is_wifi for link in spec.link):
                self._add((), checks.check_conditions(timed))
                self._add((), checks.check_paths(timed, flows))
        schemes = self._schemes(spec, links, chosen)
        self.raise_any()
        return Checked(spec, schemes, tuple(dict.fromkeys(self.notes)), files, controls)

    def _write_out_fabric(self, spec: Spec, written: Tables) -> None:
        """Nothing else can be checked without its links and hosts."""
        if spec.fabric is None:
            self.raise_any()
            return
        self._add(("fabric",), leaf_spine.check_fabric(spec.fabric, spec.mtu), fatal=True)
        for array, write_out in (("link", leaf_spine.links_of), ("host", leaf_spine.hosts_of)):
            if isinstance(written[array], list):
                found = write_out(spec.fabric, written[array], spec.mtu)
                self._add((), iter(found.problems), fatal=True)
                written[array] = found.tables
                spec.note_inherited(array, found.inherited)

    def _add(self, prefix: Key, problems: checks.Problems, fatal: bool = False) -> None:
        found = [((*prefix, *key), message) for key, message in problems]
        self.problems += found
        if fatal and found:
            self.raise_any()

    def _find_traces(self, link: LinkSpec, index: int) -> None:
        for where, side in (((), link), (("reverse",), link.reverse)):
            for key in LOG_KEYS if side else ():
                if side and getattr(side, key) is not None:
                    self._find_log(link, side, ("link", index, *where, key))

    def _files(self, spec: Spec) -> dict[str, Path]:
        try:
            files = find_files(spec.files or (), self.document.find)
        except InputError as error:
            self.problems.append((("files",), str(error)))
            return {}
        spec.files = [*files] or None
        return files

    def _find_log(self, link: LinkSpec, side: DirectionSpec, where: Key) -> None:
        key = str(where[-1])
        try:
            path = self.document.find(getattr(side, key))
            setattr(side, key, str(path))
            log = side.log(key)
        except (InputError, ValueError) as error:
            self.problems.append((where, str(error)))
            side.trace = side.trace_columns = side.trace_unit = side.delay_trace = None
            side.delay_trace_columns = side.delay_trace_unit = side.delay_trace_is = None
            link.rate = link.rate or 1e6
            return
        self.notes += (f"{path.name}: {note}" for note in (log.notes if log else ()))

    def _find_phy_trace(self, host: HostSpec, where: Key) -> None:
        if host.phy_trace is None:
            return
        try:
            path = self.document.find(host.phy_trace)
            host.phy_trace = str(path)
            fault = stations.log_fault(host)
        except (InputError, ValueError) as error:
            fault = str(error)
        if fault:
            self.problems.append((where, fault))
            host.phy_trace = None
        self.notes += (f"{path.name}: {note}" for note in stations.log_notes(host))

    def _controls(self, spec: Spec) -> dict[str, OwnControl]:
        document = self.document
        if document.stored_cc and not document.cc:
            again = shlex.quote(",".join(document.stored_cc))
            raise InputError(f"{document.name}: a scenario never loads code; pass --cc {again}")
        for given in filter(is_code, document.cc):
            require_own_guest(given, spec.clock)
        controls = find_controls(document.cc, document.find_code, document.find_headers)
        modules = (each.module for each in controls.values() if isinstance(each, ModuleControl))
        self.notes += (note for module in modules for note in module.notes)
        for name, values in (spec.cc or {}).items():
            if name in controls:
                self.parameters(controls[name], values, ("cc", name))
            else:
                advice = suggest(name, controls) if controls else "pass its file with --cc"
                self.problems.append(
                    (("cc", name), f'--cc gave no congestion control "{name}"; {advice}')
                )
        return controls

    def _schemes(
        self, spec: Spec, links: dict[int, LinkSpec], chosen: Sequence[str]
    ) -> dict[str, Scheme]:
        compared = [
            find_scheme(x, self.document.find_code, self.document.find_headers) for x in chosen
        ]
        own = {scheme.key: scheme for scheme in compared if scheme.file()}
        asked = () if chosen else spec.schemes
        compared += [found for name in asked if (found := self._named(name, ("schemes",), {}))]
        if len({scheme.name for scheme in compared}) < len(compared):
            self.problems.append((("schemes",), "a scheme is there twice; see --repeat"))
        spec.schemes = [scheme.name for scheme in compared]
        schemes = {scheme.name: scheme for scheme in compared}
        for index, link in links.items():
            for where, side in (((), link), (("reverse",), link.reverse)):
                name = side.scheme if side else None
                if name and (pinned := self._named(name, ("link", index, *where, "scheme"), own)):
                    schemes[name] = pinned
        refused = {x.rpartition(":")[2].lower() for x in asked if is_path(x)} - own.keys()
        for key, values in spec.scheme.items():
            if key in refused:
                continue
            if scheme := self._named(key, ("scheme", key), own):
                self.parameters(scheme, values, ("scheme", scheme.key))
        used = {scheme.key for scheme in schemes.values()}
        self.notes += (
            f"[scheme.{key}] is for fairbed's own {key}, and has no effect on {LINUX}{key}; "
            "write tc's words after that name"
            for key in spec.scheme
            if key not in used and LINUX + key in used
        )
        for scheme in schemes.values():
            given = spec.scheme.get(scheme.key, {})
            written = {name: p.write(p.default) for name, p in scheme.parameters().items()}
            if (
                values := {name: value for name, value in written.items() if value is not None}
                | given
            ):
                spec.scheme[scheme.key] = values
        return schemes

    def _named(self, name: str, key: Key, own: dict[str, Scheme]) -> Scheme | None:
        if is_path(name):
            self.problems.append((key, f"a scenario never loads code; pass --scheme {name}"))
            return None
        try:
            return own.get(name.lower()) or find_scheme(name)
        except InputError as error:
            self.problems.append((key, str(error)))
            return None
