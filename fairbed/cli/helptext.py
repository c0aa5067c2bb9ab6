"""How --help is laid out: the commands by job, and a command's options in groups, then examples."""

from typing import Any, TypedDict

from typer.core import TyperCommand, TyperGroup

_JOBS = {
    "Run an experiment": "run new check list",
    "Read the results": "report plot compare decode schema",
    "Test your own program": "under virtual",
    "Work in a live testbed": "up exec status watch set outage partition down",
    "Run a ready-made study": "assess reproduce crosscheck bench",
    "Share a real line": "router edge core",
    "Set up this machine": "doctor kernel compile",
}

# By the name of the parameter, so that an option is under the same heading in every command.
_GROUPS = {
    "What to run": "source scheme values changes set sweep traffic against quick repeat rounds "
    "seed seeds date private case settle drawn cc server client config by figure",
    "What to draw": "y x only logx logy width label",
    "The network": "interfaces rate uplink rtt delay loss buffer trace delay_trace netem ports "
    "publish ip phy_rate neighbour",
    "Who gets what": "weights groups access trust",
    "How to run it": "name seconds clock jobs cluster driver allow_commands check max_flows idle",
    "Output": "out resume overwrite no_report pcap events figures metrics summary listing as_json "
    "latex headings",
    "Exit status": "verify expect strict",
}
HEADINGS = ("Arguments", *_GROUPS, "Other options")


def heading_of(param: Any) -> str:
    if param.param_type_name == "argument":
        return HEADINGS[0]
    return next((x for x, names in _GROUPS.items() if param.name in names.split()), HEADINGS[-1])


def commands_by_job(group: Any) -> dict[str, dict[str, Any]]:
    """Return each job's commands by their names, in the order in which they are shown."""
    return {
        job: {name: group.commands[name] for name in names.split()} for job, names in _JOBS.items()
    }


class ByJob(TyperGroup):
    """It lists each command under its job, with the first paragraph of its docstring."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))  # so that all the groups line up
        for job, commands in commands_by_job(self).items():
            with formatter.section(job):
                formatter.write_dl(
                    [(name.ljust(width), x.help.split("\n\n")[0]) for name, x in commands.items()]
                )


class Explained(TyperCommand):
    """Its epilog is its examples, one on each line."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading in HEADINGS:
            params = (each for each in self.get_params(ctx) if heading_of(each) == heading)
            if records := [record for each in params if (record := each.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        lines = (self.epilog or "").splitlines()
        with formatter.section("Examples" if len(lines) > 1 else "Example"):
            formatter.write("".join(f"  {line}\n" for line in lines))  # unwrapped, to be pasted


class CommandArguments(TypedDict):
    cls: type[Explained]
    epilog: str


def examples(*lines: str, kind: type[Explained] = Explained) -> CommandArguments:
    """The arguments of `Typer.command` for a command with these."""
    return {"cls": kind, "epilog": "\n".join(lines)}
