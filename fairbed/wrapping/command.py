"""Runs one command under one network."""

import contextlib
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fairbed.analysis.loading import RESULTS
from fairbed.datapath.errors import InputError
from fairbed.datapath.params import suggest
from fairbed.experiments.folder import Folder
from fairbed.experiments.store import CLAIMS
from fairbed.scenario import refuse_virtual_clock
from fairbed.testbed.process import awake
from fairbed.testbed.process.invoker import as_invoker
from fairbed.testbed.under.inside import Launch
from fairbed.testbed.under.session import Session
from fairbed.wrapping.network import Wishes, checked_scenario, plan_for
from fairbed.wrapping.outcome import Outcome, result_of, save


def _require_program(name: str, environment: Mapping[str, str], folder: str | Path | None) -> None:
    path = environment.get("PATH", os.defpath)
    if "/" in name:
        if not shutil.which(os.path.join(folder or "", name)):
            there = os.path.exists(os.path.join(folder or "", name))
            raise InputError(
                f'"{name}" is not executable' if there else f'there is no file "{name}"'
            )
    elif not shutil.which(name, path=path):
        known = {each.name for part in path.split(":") for each in Path(part).glob("*")}
        advice = "give each word apart, or use sh -c" if " " in name else suggest(name, known)
        raise InputError(f'there is no program "{name}"; {advice}')


def _launch(argv: list[str], given: Mapping[str, str], host: str, prompt: str) -> Launch:
    environment = as_invoker(dict(given))["env"] | {"FAIRBED_HOST": host}
    if any(key.lower().endswith("_proxy") for key in environment):
        for key in ("no_proxy", "NO_PROXY"):
            old = given.get(key) or given.get(key.swapcase())
            environment[key] = old if old == "*" else ",".join(filter(None, (old, host)))
    if prompt:  # bash's start-up files set PS1 anew, but leave PROMPT_COMMAND
        environment["FAIRBED_PROMPT"], environment["PS1"] = prompt, f"{prompt}$ "
        environment["PROMPT_COMMAND"] = 'PS1=$FAIRBED_PROMPT${PS1#"$FAIRBED_PROMPT"}'
    return Launch(argv, environment, is_shell=bool(prompt))


def run_under(
    session: Session,
    wishes: Wishes,
    command: Sequence[str],
    wait: Callable[[], tuple[Any, Any]],
    out: Path | None = None,
    environment: Mapping[str, str] = os.environ,
    working_folder: str | Path | None = None,
) -> Outcome:
    """With no command, a shell. `wait` returns the output once `session.command` has ended."""
    argv = list(command) or [environment.get("SHELL") or "/bin/sh"]
    _require_program(argv[0], environment, working_folder)
    awake.mode()
    checked = checked_scenario(wishes, argv)
    refuse_virtual_clock(checked, "`under`")
    plan = plan_for(checked, wishes)
    assert plan.outside is not None
    if out is not None and any(os.path.lexists(out / name) for name in (RESULTS, CLAIMS)):
        raise InputError(f"{out} already holds results; pass another --out")
    prompt = "" if command else f"[fairbed {checked.spec.link[0].preset or 'under'}] "
    launch = _launch(argv, environment, plan.outside.address, prompt)
    output: list[Any] = []
    with contextlib.nullcontext() if out is None else Folder(out) as folder:
        measurement = session.run(plan, launch, lambda: output.extend(wait()))
        result = result_of(wishes, argv, checked, plan, measurement)
        if folder is not None:
            save(result, folder)
    return Outcome(argv, session.command.returncode, output[0], output[1], result)
