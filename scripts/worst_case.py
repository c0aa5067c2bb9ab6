"""Looks for the scenario in which a scheme does worst against a rival, on the virtual clock.

Usage: .venv/bin/python scripts/worst_case.py SCHEME RIVAL fairness|delay|use [COUNT [SEED]]

Optuna's TPE sampler proposes COUNT scenarios. The measure is how far the scheme is behind in
Jain's index, in a probe's median round trip, or in the link's use. A search favours lucky runs, so
the worst scenario is then run with five other seeds. It is printed as `fairbed run` takes it.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import optuna

import fairbed

Table = dict[str, Any]
# Each one's figure, and 1 if more is worse.
MEASURES = {
    "fairness": ("jain", -1),
    "delay": ("flow.probe.rtt_ms", 1),
    "use": ("link.0.utilization", -1),
}
_CHECKS = 5


def _some(trial: optuna.trial.BaseTrial, name: str, most: int, keys: Callable[[], Table]) -> Table:
    """The optimiser is asked for the keys only of flows that there are."""
    count = trial.suggest_int(f"{name} count", 0, most)
    return {"name": name, "from": "a", "to": "b", "count": count} | (keys() if count else {})


def scenario(trial: optuna.trial.BaseTrial) -> Table:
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

    mbps = number("rate", 2, 20)
    link: Table = {"from": "a", "to": "b", "rate": f"{mbps}Mbit", "delay": "5ms"}
    link["buffer"] = f"{number('buffer', 20, 500)}ms"
    link["reverse"] = {"rate": f"{mbps * number('way back', 0.1, 1):.3f}Mbit"}
    if trial.suggest_categorical("changes", [False, True]):
        link["schedule"] = [{"at": 12, "rate": f"{mbps * number('step', 0.2, 2):.3f}Mbit"}]
    flows = [
        {"name": "probe", "type": "probe", "from": "a", "to": "b"},
        {"name": "one", "from": "a", "to": "b", **tcp("one")},
        _some(trial, "more", 8, lambda: tcp("more")),
        _some(trial, "back", 2, lambda: tcp("back") | {"from": "b", "to": "a"}),
        _some(trial, "udp", 3, lambda: udp("udp")),
        _some(trial, "bursts", 3, bursts),
    ]
    run = {"clock": "virtual", "tool": "builtin", "duration": 20, "warmup": 6}
    return run | {"link": [link], "flow": [flow for flow in flows if flow.get("count") != 0]}


def difference(
    tables: Table, schemes: list[str], figure: str, seed: int, repeat: int = 1
) -> fairbed.Difference:
    result = fairbed.run(fairbed.Scenario(**tables), schemes, seed=seed, repeat=repeat)
    return result.compare(*schemes, figure)[0]


def search(schemes: list[str], measure: str, count: int, seed: int) -> Table:
    figure, sign = MEASURES[measure]

    def behind(trial: optuna.Trial) -> float:
        tables = scenario(trial)
        trial.set_user_attr("scenario", tables)
        found = difference(tables, schemes, figure, seed)
        if found.difference is None:
            print(f"{trial.number}: unfaithful, or without that figure: {json.dumps(tables)}")
            raise optuna.TrialPruned
        print(f"{trial.number}: {found.a:.4g} against {found.b:.4g}", flush=True)
        return sign * found.difference

    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(behind, count)
    return study.best_trial.user_attrs["scenario"] | {"schemes": schemes}


def main() -> None:
    words, numbers = sys.argv[1:4], sys.argv[4:]
    if len(words) < 3 or words[2] not in MEASURES or not all(map(str.isdecimal, numbers)):
        sys.exit(__doc__)
    count, seed = (*map(int, numbers), *(500, 1)[len(numbers) :])[:2]
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    worst = search(words[:2], words[2], max(count, 1), seed)
    print(json.dumps(worst))
    print(difference(worst, words[:2], MEASURES[words[2]][0], seed + 1, _CHECKS))


if __name__ == "__main__":
    main()
