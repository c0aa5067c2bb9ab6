"""Scenarios as Gymnasium environments, on real packets."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import dataclass

import gymnasium
import numpy as np
import psutil
import pytest
from gymnasium.utils.env_checker import check_env

import fairbed
from fairbed.datapath.plugins import load_class
from fairbed.learning import Agent

LINK = fairbed.Scenario(duration=1, warmup=0).link("a", "b", rate="10Mbit", delay="10ms")
ALONE = LINK.flow("agent", "a", "b")
POLICY = """
from fairbed.learning import Agent

class Trained(Agent):
    step = "20ms"

    def decide(self, observation):
        return 0.6 - observation[0] - 0.1 * observation[8]

class Unpaced(Trained):
    def act(self, action):
        self.cwnd = max(self.cwnd + 3 * float(action[0]) + self.rng.random(), 2)
"""


class Paced(Agent):
    def act(self, action):
        self.pacing_bps = 10e6 * float(action[0])


def make(scenario=ALONE, **arguments):
    return gymnasium.make("fairbed:Tcp-v0", scenario=scenario, **arguments)


def play(env, decide, **reset):
    """Return each step's observation, reward and info."""
    observation, info = env.reset(**reset)
    steps, truncated = [(observation, None, info)], False
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(decide(observation))
        assert not terminated
        assert observation in env.observation_space
        steps.append((observation, reward, info))
    return steps


@pytest.mark.long
def test_it_passes_the_checker_of_gymnasium_with_no_warning():
    def vary(rng):
        return {"link.0.rate": f"{rng.uniform(2, 9)}Mbit", "link.0.loss": rng.uniform(0, 0.01, ())}

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with make(vary=vary) as env:
            check_env(env.unwrapped)


@pytest.mark.parametrize("name", ["Trained", "Unpaced"])
def test_under_cc_a_policy_does_exactly_what_it_did_in_the_environment(tmp_path, name):
    (tmp_path / "policy.py").write_text(POLICY)
    reference = f"{tmp_path}/policy.py:{name}"
    scenario = (
        LINK.set("duration", 2)
        .set("link.0.loss", "2%")
        .flow("pair", "a", "b", count=2, cc=name.lower())
        .flow("fitful", "a", "b", active=[[0.3, 0.8], [0.801, 1.5]], cc=name.lower())
        .flow("rival", "a", "b", type="short")
    )
    policy = load_class(reference)
    with make(scenario, flow=["pair", "fitful"], agent=policy, scheme="tuf") as env:
        steps = play(env, lambda rows: [policy.decide(None, row) for row in rows], seed=5)
    (run,) = fairbed.run(scenario, "tuf", cc=reference, seed=5, clock="virtual").runs
    ours, theirs = (
        x.model_dump(exclude={"started", "host"}) for x in (steps[-1][2]["result"], run)
    )
    assert ours == theirs
    assert run.flow("pair-1").retransmits > 0


def test_a_fixed_window_earns_what_arithmetic_says_until_the_scenario_ends():
    with make(ALONE.set("tcp.delayed_ack", False)) as env:
        steps = play(env, lambda observation: [0], seed=1, options={"link.0.rate": "20Mbit"})
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step([0])
    assert [info["time_s"] for *_, info in steps] == pytest.approx(np.arange(1, 21) * 0.05)
    result = steps[-1][2]["result"]
    assert result.fidelity.ok
    rtt_s = result.flow("agent").rtt_ms / 1000
    use = 10 * 12000 / rtt_s / 20e6
    rewards = [reward for _, reward, _ in steps[2:]]
    assert np.mean(rewards) == pytest.approx(np.log(use * 0.02 / rtt_s), abs=0.1)


def test_an_agent_that_sets_only_a_rate_gets_it_after_a_timeout_too():
    class Counting(Paced):
        def reward(self, seen, path):
            return seen.timeouts

    outage = [{"at": "0.2s", "up": False}, {"at": "0.6s", "up": True}]
    scenario = ALONE.set("duration", 2.5).set("warmup", 1.5).set("link.0.schedule", outage)
    with make(scenario, agent=Counting) as env:
        steps = play(env, lambda observation: [0.8], seed=1)
    assert any(timeouts for _, timeouts, _ in steps)
    assert steps[-1][2]["result"].flow("agent").goodput_bps == pytest.approx(8e6, rel=0.02)


def test_an_agent_that_gets_all_that_a_policer_passes_earns_about_zero():
    police = {"link.0.police": {"rate": "3Mbit", "burst": "20kB"}}
    with make(agent=Paced, step="100ms") as env:
        steps = play(env, lambda observation: [0.28], seed=1, options=police)
    assert np.mean([reward for _, reward, _ in steps[3:]]) == pytest.approx(-0.06, abs=0.06)


def test_a_link_that_fails_earns_no_more_than_one_that_works():
    schedule = [{"at": "0.4s", "rate": "1Mbit"}, {"at": "0.7s", "up": False}]
    with make(ALONE.set("link.0.schedule", schedule)) as env:
        steps = play(env, lambda observation: [0.2 - observation[0]], seed=1)
    rewards = {round(info["time_s"], 2): reward for _, reward, info in steps[1:]}
    assert max(rewards.values()) <= 0
    assert rewards[0.85] < -np.log(10e6 * 0.05 / 12000)


def test_flows_come_and_go_and_time_without_any_is_skipped():
    scenario = LINK.flow("one", "a", "b", active=[[0.2, 0.45], [0.7, 0.85]])
    scenario = scenario.flow("two", "a", "b", start=0.3, stop=0.45)
    with make(scenario, flow=["one", "two"], step=0.1) as env:
        steps = play(env, lambda observation: [[0], [0]], seed=1)
    seen = [(info["time_s"], *info["active"]) for *_, info in steps]
    assert seen == [(0.3, True, False), (0.4, True, True), (0.8, True, False), (1, False, False)]
    assert not steps[0][0][1].any()
    assert [[*(info["rewards"] != 0)] for *_, info in steps[1:]] == [[1, 0], [1, 1], [1, 0]]


def test_it_goes_through_an_outage_beside_another_control_in_python(root):
    scenario = (
        LINK.set("duration", 2)
        .set("link.0.schedule", [{"at": "0.5s", "up": False}, {"at": "1s", "up": True}])
        .flow("agent", "a", "b", ip=6, access="2Mbit")
        .flow("rival", "a", "b", cc="copa")
    )
    with make(scenario, cc=root / "examples/copa.py", step="100ms") as env:
        steps = play(env, lambda observation: [0.2], seed=1)
    assert [observation[1] for observation, _, info in steps if info["time_s"] == 0.9] == [0]
    assert len(steps) == 20
    flows = steps[-1][2]["result"].flows
    assert [(flow.cc, flow.throughput_bps > 0) for flow in flows] == [("agent", 1), ("copa", 1)]


def test_thinking_and_a_bad_action_change_nothing(monkeypatch):
    def slowly(observation):
        with pytest.raises(fairbed.InputError, match="the action has NaN"):
            env.step([np.nan])
        time.sleep(2.5)
        return [0.5]

    monkeypatch.setenv("FAIRBED_WATCHDOG", "2")
    with make(step="600ms") as env:
        quick, slow = (play(env, decide, seed=3) for decide in (lambda _: [0.5], slowly))
    assert [(x.tolist(), r) for x, r, _ in quick] == [(x.tolist(), r) for x, r, _ in slow]


def test_an_agent_has_its_own_spaces_reward_and_parameters():
    class Own(Agent):
        @dataclass(frozen=True)
        class Params:
            packets: int = 1

        observation_space = gymnasium.spaces.Box(0, 100, (1,))
        action_space = gymnasium.spaces.Discrete(3)

        def observe(self, seen):
            return [seen.cwnd]

        def act(self, action):
            self.cwnd = self.params.packets * (action + 1)

        def reward(self, seen, path):
            return path.capacity_bps

    with make(ALONE.set("cc.own.packets", 4), agent=Own) as env:
        env.reset(seed=1)
        observation, reward, *_ = env.step(2)
    assert observation.tolist() == [12]
    assert reward == pytest.approx(10e6 * 1448 / 1500)


def test_an_error_in_the_agent_comes_with_its_traceback():
    class Faulty(Agent):
        def reward(self, seen, path):
            return 1 / seen.timeouts

    with make(agent=Faulty) as env:
        env.reset(seed=1)
        with pytest.raises(fairbed.RunError, match=r"(?s)1 / seen.timeouts.*ZeroDivisionError"):
            env.step([0])


def test_a_run_with_nothing_to_decide_is_an_error():
    with make(step="2s") as env, pytest.raises(fairbed.RunError, match="nothing to decide"):
        env.reset()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"step": "0ms"}, "step: "),
        ({"step": "20ms", "agent": type("Slow", (Agent,), {"step": 1})}, "leave out one"),
        ({"flow": []}, "give the name of a flow"),
        ({"agent": Agent()}, "give a subclass"),
        ({"vary": {}}, "vary must be a function"),
        ({"scenario": "curl"}, "allow_commands=True"),
        ({"scenario": ALONE.set("cc.agent.gain", 1)}, 'no parameter "gain"'),
    ],
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(fairbed.InputError, match=words):
        make(**arguments)


def test_an_episode_cannot_change_the_number_of_steered_flows():
    with make() as env, pytest.raises(fairbed.InputError, match="not its count"):
        env.reset(options={"flow.agent.count": 2})


@pytest.mark.parametrize("context", [None, "fork", "forkserver", "spawn"])
def test_a_vector_of_environments_repeats_a_lone_one_and_starts_again(context):
    arguments = {
        "scenario": ALONE.set("duration", 0.15),
        "vary": lambda rng: {"link.0.rate": f"{rng.uniform(2, 9)}Mbit"},
    }
    how = {"vectorization_mode": "async", "vector_kwargs": {"context": context}} if context else {}
    with make(**arguments) as alone:
        alone.reset(seed=8)  # so that a fork copies an episode, which must go on unharmed
        vector = gymnasium.make_vec("fairbed:Tcp-v0", 2, **how, **arguments)
        try:
            vector.reset(seed=7)
            steps = [vector.step(np.ones((2, 1), np.float32)) for _ in range(3)]
        finally:
            vector.close()
        own = [alone.step([1]) for _ in range(2)]
    assert [step[0][1].tolist() for step in steps[:2]] == [step[0].tolist() for step in own]
    assert [result.seed for result in steps[1][4]["result"]] == [7, 8]
    assert steps[2][4]["time_s"].tolist() == [0.05, 0.05]


def holdings():
    return {
        "processes": {each.pid for each in psutil.Process().children(recursive=True)},
        "threads": set(threading.enumerate()),
        "descriptors": set(os.listdir("/proc/self/fd")),
    }


@pytest.mark.parametrize("ending", ["closed", "dropped", "interrupted"])
def test_an_episode_that_is_cut_short_leaves_nothing(ending):
    class Interrupting(Agent):
        def act(self, action):
            if action[0]:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    env = make(ALONE.set("duration", 1000), agent=Interrupting)
    gc.collect()
    before = holdings()
    env.reset(seed=1)
    env.step([0])
    if ending == "closed":
        env.reset()
        env.close()
    elif ending == "dropped":
        del env
    else:
        with pytest.raises(KeyboardInterrupt):
            while True:
                env.step([1])
                env.step([0])
    assert holdings() == before


@pytest.mark.parametrize("is_killed", [True, False])
def test_the_guest_ends_with_an_owner_that_never_closes_it(is_killed, until):
    code = """
import gymnasium
env = gymnasium.make("fairbed:Tcp-v0", scenario="bufferbloat", flow="cubic")
env.reset()
input("ready\\n")
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-P", "-c", code], text=True, **pipes) as owner:
        assert owner.stdout.readline() == "ready\n", owner.stderr.read()
        guest = owner.children(recursive=True)
        if is_killed:
            owner.kill()
        assert owner.communicate("\n", timeout=60)[1] == ""

    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert guest
    until(lambda: not any(map(runs, guest)))
