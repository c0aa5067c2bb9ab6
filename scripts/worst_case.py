"""Looks for the scenarios in which each of two schemes does worst against the other.

Usage: .venv/bin/python scripts/worst_case.py SCHEME RIVAL [COUNT [SEED [MEASURE...]]]

Either scheme may be behind in Jain's index (fairness), in a probe's median round trip (delay), or
in the link's use (use). If both honour groups, the scenarios have groups, and a scheme may also be
behind in the largest error of a group's rate (groups). These searches take turns to propose COUNT
scenarios with Optuna's TPE sampler, and each learns from all the runs, which are on the virtual
clock. A search favours lucky runs, so its worst scenario is then run with five other seeds. It is
printed as `fairbed run` takes it.

It has found TUF+ behind FQ-CoDel in fairness with a tiny buffer on a busy way back, and in use with
a few Reno flows of a long round trip and a short buffer. It has found a group of BBR flows short of
its share, beside a bursty group on a link that falls.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import optuna

import fairbed
from fairbed.scenario.schemes import LinuxScheme, find_scheme

Table = dict[str, Any]


def group_error(run: fairbed.Run) -> float:
    """Return the largest part of its ideal rate by which a group is above or below that."""
    return max(abs(x.throughput_bps / x.ideal_bps - 1) for x in run.groups if x.ideal_bps)


# Each one's figure, and 1 if more is worse.
MEASURES: dict[str, tuple[Callable[[fairbed.Run], float | None], int]] = {
    "fairness": (lambda run: run.jain, -1),
    "delay": (lambda run: run.flow("probe").rtt_ms, 1),
    "use": (lambda run: run.links[0].utilization, -1),
    "groups": (group_error, 1),
}
_GROUPS = ["g", "h", "i"]
_CHECKS = 5


def _some(trial: optuna.trial.BaseTrial, name: str, most: int, keys: Callable[[], Table]) -> Table:
    """The optimiser is asked for the keys only of flows that there are."""
    count = trial.suggest_int(f"{name} count", 0, most)
    return {"name": name, "from": "a", "to": "b", "count": count} | (keys() if count else {})


def scenario(trial: optuna.trial.BaseTrial, has_groups: bool) -> Table:
    def number(name: str, low: float, high: float) -> float:
        return float(f"{trial.suggest_float(name, low, high, log=True):.3g}")

    def tcp(name: str) -> Table:
        cc = trial.suggest_categorical(f"{name} cc", ["cubic", "reno", "bbr", "vegas"])
        ecn = trial.suggest_categorical(f"{name} ecn", [False, True])
        return {"cc": cc, "ecn": ecn, "rtt": f"{number(f'{name} rtt', 10, 300)}ms"}

    def udp(name: str) -> Table:
        rate = f"{mbps * number(f'{name} rate', 0.02, 1):.3f}Mbit"
        return {"type": "udp", "rate": rate, "size": trial.suggest_int(f"{name} size", 500, 1500)}

    def bursts() -> Table:
        times = {key: f"{number(key, 0.01, 2)}s" for key in ("on", "off")}
        return udp("bursts") | {"type": "onoff"} | times

    def group(name: str) -> Table:
        table: Table = {"name": name, "weight": number(f"{name} weight", 1, 4)}
        if trial.suggest_categorical(f"{name} capped", [False, True]):
            table["rate"] = f"{mbps * number(f'{name} cap', 0.1, 0.8):.3f}Mbit"
        if name == _GROUPS[-1] and trial.suggest_categorical("nested", [False, True]):
            table["parent"] = _GROUPS[0]
        return table

    def crowd() -> Table:
        """Slow flows, which together send up to twice the link's rate."""
        count = round(number("crowd count", 1, 100))
        rate = f"{1000 * mbps * number('crowd rate', 0.1, 2) / count:.3f}kbit"
        keys = {"type": "udp", "rate": rate, "size": trial.suggest_int("crowd size", 500, 1500)}
        return {"name": "crowd", "from": "a", "to": "b", "count": count} | keys

    # Groups are judged over 30 s, so their links are slower, for runs that cost about as much.
    mbps = number("rate", 1, 4 if has_groups else 12)
    link: Table = {"from": "a", "to": "b", "rate": f"{mbps}Mbit", "delay": "5ms"}
    link["buffer"] = f"{number('buffer', 20, 500)}ms"
    link["reverse"] = {"rate": f"{mbps * number('way back', 0.1, 1):.3f}Mbit"}
    if trial.suggest_categorical("changes", [False, True]):
        link["schedule"] = [{"at": 8, "rate": f"{mbps * number('step', 0.2, 2):.3f}Mbit"}]
    flows = [
        {"name": "probe", "type": "probe", "from": "a", "to": "b"},
        {"name": "one", "from": "a", "to": "b", **tcp("one")},
        _some(trial, "more", 24 if has_groups else 8, lambda: tcp("more")),
        _some(trial, "back", 2, lambda: tcp("back") | {"from": "b", "to": "a"}),
        _some(trial, "udp", 3, lambda: udp("udp")),
        _some(trial, "bursts", 3, bursts),
    ]
    run = {"clock": "virtual", "tool": "builtin", "duration": 14, "warmup": 4}
    if has_groups:
        flows.append(crowd())
        for flow in flows[1:]:
            if flow["from"] == "a" and flow.get("count") != 0:
                flow["group"] = trial.suggest_categorical(f"{flow['name']} group", _GROUPS)
        run |= {"duration": 34, "group": [*map(group, _GROUPS)]}
    return run | {"link": [link], "flow": [flow for flow in flows if flow.get("count") != 0]}


def run(tables: Table, schemes: list[str], seed: int, repeat: int = 1) -> fairbed.Result:
    return fairbed.run(fairbed.Scenario(**tables), schemes, seed=seed, repeat=repeat)


class Search(NamedTuple):
    measure: str
    scheme: str  # that it looks for trouble for
    rival: str
    study: optuna.Study

    def learn(self, trial: optuna.Trial, tables: Table, result: fairbed.Result) -> None:
        found = figures(self.measure, result)
        (own,), (rival,) = found[self.scheme], found[self.rival]
        if own is not None and rival is not None:
            finished = optuna.trial.create_trial(
                params=trial.params,
                distributions=trial.distributions,
                value=MEASURES[self.measure][1] * (own - rival),
                user_attrs={"scenario": tables},
            )
            self.study.add_trial(finished)


def figures(measure: str, result: fairbed.Result) -> dict[str, list[float | None]]:
    """Return the figure of each run, by scheme."""
    found: dict[str, list[float | None]] = {}
    for each in result.runs:
        figure = MEASURES[measure][0](each)
        found.setdefault(each.scheme, []).append(figure and round(figure, 4))
    return found


def honours_groups(scheme: str) -> bool:
    found = find_scheme(scheme)
    if isinstance(found, LinuxScheme):
        return False
    kind, params = found.recipes({})[0].load()
    return bool(kind.honours_groups(params))


def search(schemes: list[str], count: int, seed: int, measures: list[str]) -> list[Search]:
    searches: list[Search] = []
    for measure in measures:
        for scheme, rival in (schemes, schemes[::-1]):
            sampler = optuna.samplers.TPESampler(seed=100 * seed + len(searches))
            study = optuna.create_study(direction="maximize", sampler=sampler)
            searches.append(Search(measure, scheme, rival, study))
    for number in range(count):
        proposer = searches[number % len(searches)].study
        tables = scenario(trial := proposer.ask(), all(map(honours_groups, schemes)))
        result = run(tables, schemes, seed)
        for each in searches:
            each.learn(trial, tables, result)
        proposer.tell(trial, state=optuna.trial.TrialState.FAIL)  # it has learnt like the others
        found = {measure: figures(measure, result) for measure in measures}
        print(number, json.dumps(found), json.dumps(tables), flush=True)
    return searches


def main() -> None:
    schemes, numbers, measures = sys.argv[1:3], sys.argv[3:5], sys.argv[5:]
    if len(schemes) < 2 or not all(map(str.isdecimal, numbers)):
        sys.exit(__doc__)
    known = [x for x in MEASURES if x != "groups" or all(map(honours_groups, schemes))]
    if not set(measures) <= set(known):
        sys.exit(f"The measures for these schemes are {', '.join(known)}.")
    count, seed = (*map(int, numbers), *(500, 1)[len(numbers) :])[:2]
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for each in search(schemes, max(count, 1), seed, measures or known):
        worst = each.study.best_trial.user_attrs["scenario"] | {"schemes": schemes}
        print(f"The worst {each.measure} for {each.scheme}: {json.dumps(worst)}")
        print(json.dumps(figures(each.measure, run(worst, schemes, seed + 1, _CHECKS))), flush=True)


if __name__ == "__main__":
    main()
