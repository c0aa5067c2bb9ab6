"""A scenario as a Gymnasium environment."""

import copy
import os
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector.utils import batch_space

from fairbed.builder import Scenario, document_of
from fairbed.datapath import units
from fairbed.datapath.errors import FairbedWarning, InputError, RunError, SetupError
from fairbed.datapath.system.clock import IN_GUEST, VIRTUAL
from fairbed.kernel.congestion_control import check_control
from fairbed.learning.agent import Agent, checked_action, step_seconds
from fairbed.learning.episode import Episode, StepEnd
from fairbed.learning.spaces import Array, numbers
from fairbed.learning.tasks import EpisodePlanner
from fairbed.scenario.reading.guards import with_own_controls
from fairbed.studies.experiments.experiment import SEEDS
from fairbed.studies.experiments.preflight import require_places
from fairbed.testbed.process.launcher import require_linux

_USUAL_STEP = "50ms"
Info = dict[str, Any]


class TcpEnv(gymnasium.Env[Array, Any]):
    """The environment `fairbed:Tcp-v0`. An episode is one run on the virtual clock.

    `flow` names the `tcp` flows that the agent steers, in place of their `cc`. `step` is by default
    the agent's own, or else 50 ms. `vary` is a function from the episode's NumPy generator to
    dotted keys, which the `options` of `reset` override. `scheme`, `cc` and `allow_commands` are as
    in `fairbed.run`. Each `info` has `time_s`; the first also has `seed` and `scenario`, and the
    last has `result`.

    With a list of flows or a `count`, observations and actions have a row for each of
    `env.unwrapped.flows`. The reward is the mean of the flows that acted, and `info["rewards"]` has
    each one's. `info["active"]` says which have a connection. The others' rows are zeros, or the
    nearest that the space holds, and their actions are ignored.

    Time in which no steered flow has a connection is skipped. A flow that stops within a step earns
    that part of its reward, and each period of `active` starts afresh.
    """

    def __init__(
        self,
        scenario: Scenario | str | Path,
        flow: str | Sequence[str] = "agent",
        step: str | float | None = None,
        *,
        agent: type[Agent] = Agent,
        scheme: str | None = None,
        vary: Callable[[np.random.Generator], Mapping[str, Any]] | None = None,
        cc: str | Path | Sequence[str | Path] = (),
        allow_commands: bool = False,
        render_mode: str | None = None,  # it draws nothing, and `make` has warned of any mode
    ) -> None:
        require_linux()
        if IN_GUEST:
            raise SetupError("an episode needs a guest of its own; leave out `fairbed virtual`")
        _check_agent(agent)
        wanted = [flow] if isinstance(flow, str) else flow
        if not (isinstance(wanted, Sequence) and wanted and all(type(x) is str for x in wanted)):
            raise InputError(f"flow is {flow!r}; give the name of a flow, or a list of names")
        if vary is not None and not callable(vary):
            raise InputError("vary must be a function from a generator to a dict of dotted keys")
        self._agent, self._vary = agent, vary
        self._planner = EpisodePlanner(agent, tuple(wanted), scheme, allow_commands)
        self._document = document_of(scenario)
        self._cc = with_own_controls(self._document, cc).cc
        self.step_s = _step_s(agent, step)

        first = self._planner.task(replace(self._document, cc=self._cc), seed=0)
        first.task.plan()  # which finds the mistakes that depend on the scheme
        require_places([first.task])
        if swept := ", ".join(first.task.checked.spec.sweep):
            message = f"an environment does not sweep {swept}; pass `vary` to change those keys"
            warnings.warn(message, FairbedWarning, stacklevel=2)
        self.flows = first.flows
        self._has_rows = self.flows != (flow,)
        self.observation_space = self._for_all(agent.observation_space)
        self.action_space = self._for_all(agent.action_space)
        self._episode: Episode | None = None
        self._end_episode: Callable[[], object] | None = None
        self._active: Sequence[str] = ()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, Info]:
        """Start a run, and go to the end of its first step. `options` are dotted keys to set."""
        self.close()
        super().reset(seed=seed)
        drawn = int(self.np_random.integers(SEEDS))
        seed = seed if seed is not None and seed < SEEDS else drawn
        varied = _keys(self._vary(self.np_random), "what vary returned") if self._vary else {}
        document = self._document.edit(varied | _keys(options or {}, "options"))
        task = self._planner.task(replace(document, cc=self._cc), seed)
        if task.flows != self.flows:
            raise InputError(
                f"this episode would steer {', '.join(task.flows)}, but the spaces are those of "
                f"{', '.join(self.flows)}; vary a flow's start and stop, and not its count"
            )
        episode = self._episode = Episode(task, self._agent, self.step_s)
        self._end_episode = weakref.finalize(self, episode.close)
        end = self._follow(episode.start)
        if end.result is not None:
            raise RunError(
                f"no steered flow had a connection at the end of any step of "
                f"{units.format_time(self.step_s)}, so there is nothing to decide"
            )
        scenario = Scenario()
        scenario._document = document.edit({"clock": VIRTUAL})
        return self._observation(end), self._info(end) | {"seed": seed, "scenario": scenario}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Info]:
        """Act, and go to the next end of a step at which a steered flow has a connection."""
        episode = self._episode
        if episode is None or episode.owner != os.getpid():
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset() first")
        actions = self._actions(action)
        end = self._follow(lambda: episode.go_on(actions))
        info = self._info(end)
        if self._has_rows:
            info["rewards"] = np.array([end.rewards.get(name, 0.0) for name in self.flows])
        if end.result is not None:
            info["result"] = end.result
            if not end.result.fidelity.ok:
                reasons = "; ".join(end.result.fidelity.reasons)
                warnings.warn(f"the episode is unfaithful: {reasons}", FairbedWarning, stacklevel=2)
        reward = fmean(end.rewards.values()) if end.rewards else 0.0
        return self._observation(end), reward, False, end.result is not None, info

    def close(self) -> None:
        if self._end_episode is not None:
            self._end_episode()
        self._episode = self._end_episode = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no episode."""
        return vars(self) | {"_episode": None, "_end_episode": None}

    def _follow(self, run_a_step: Callable[[], StepEnd]) -> StepEnd:
        try:
            end = run_a_step()
        except BaseException:  # after Ctrl-C too, since nobody knows how far the step has come
            self.close()
            raise
        self._active = [*end.observations]
        if end.result is not None:
            self.close()
        return end

    def _for_all(self, space: Box | Discrete) -> gymnasium.Space[Any]:
        return batch_space(space, len(self.flows)) if self._has_rows else copy.deepcopy(space)

    def _actions(self, action: Any) -> dict[str, Any]:
        agent = self._agent
        if not self._has_rows:
            return {self.flows[0]: checked_action(agent, action, "the action")}
        array = numbers(action, self.action_space.shape or (), "the action")
        rows = dict(zip(self.flows, array, strict=True))
        return {
            x: checked_action(agent, rows[x], f'the action of flow "{x}"') for x in self._active
        }

    def _observation(self, end: StepEnd) -> Array:
        space = self._agent.observation_space
        idle = np.clip(0, space.low, space.high).astype(space.dtype)
        known = end.observations if end.result is None else end.last_observations
        rows = np.array([known.get(name, idle) for name in self.flows])
        return rows if self._has_rows else rows[0]

    def _info(self, end: StepEnd) -> Info:
        info: Info = {"time_s": end.time_s}
        if self._has_rows:
            info["active"] = np.array([name in end.observations for name in self.flows])
        return info


def _check_agent(agent: object) -> None:
    if not (isinstance(agent, type) and issubclass(agent, Agent)):
        raise InputError(f"agent is {agent!r}; give a subclass of fairbed.learning.Agent")
    check_control(agent)
    if not isinstance(agent.observation_space, Box):
        raise InputError(f"{agent.__name__}.observation_space must be a Box")
    if not isinstance(agent.action_space, Box | Discrete):
        raise InputError(f"{agent.__name__}.action_space must be a Box or a Discrete")


def _step_s(agent: type[Agent], step: str | float | None) -> float:
    given = {step_seconds(each) for each in (step, agent.step) if each is not None}
    if len(given) > 1:
        raise InputError(
            f'step is "{step}", but {agent.__name__}.step is "{agent.step}", with which a trained '
            "policy would run; leave out one of them"
        )
    return given.pop() if given else step_seconds(_USUAL_STEP)


def _keys(given: object, what: str) -> dict[str, Any]:
    """Return dotted keys, with Python's own numbers in place of NumPy's."""
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise InputError(f'{what} must be a dict of dotted keys, like {{"link.0.rate": "5Mbit"}}')
    return {key: _plain(value) for key, value in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [*map(_plain, value)] if isinstance(value, list | tuple) else value
