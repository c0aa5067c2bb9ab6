"""The page of commands, from their help."""

from collections.abc import Iterator
from typing import Any

import typer.main

import fairbed.cli
from fairbed.cli.helptext import HEADINGS, commands_by_job, heading_of
from reference_pages.markdown import code, described, prose


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(fairbed.cli.app)
    yield "# Commands"
    yield prose(group.help)
    yield "`fairbed -v COMMAND` shows each namespace, rule and process as it is made."
    for job, members in commands_by_job(group).items():
        yield f"## {job}"
        for name, command in members.items():
            yield from _command(name, command)


def _command(name: str, command: Any) -> Iterator[str]:
    yield from (f"### {name}", prose(command.help), f"```text\n{command.epilog}\n```")
    rows = []
    for param in sorted(command.params, key=lambda each: HEADINGS.index(heading_of(each))):
        flag = param.opts[0] if param.param_type_name == "option" else ""
        words = " ".join(filter(None, [flag, (param.metavar or "").strip("[]" * (not flag))]))
        default = f" The default is `{param.default}`." if param.default else ""
        rows.append([code(words), param.help + default + " Required." * param.required])
    if rows:
        yield described(["Argument or option", "Meaning"], rows)
