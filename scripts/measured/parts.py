"""Each command whose figures stand in the manual."""

import os
import platform
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import fairbed
from measured import printed, studies


@dataclass(frozen=True)
class Part:
    name: str  # also of its block in the manual
    command: str
    words: Callable[[Path], studies.Blocks]
    needs_root: bool = False
    is_timed: bool = False  # so its figures depend on the machine

    @property
    def makes_folder(self) -> bool:
        return self.command.startswith("fairbed") and not self.command.startswith("fairbed bench")

    def blocks(self, outcome: Path) -> studies.Blocks:
        """Return the blocks by name. Its own begins with its command, and what that ran on."""
        blocks = self.words(outcome)
        if own := blocks.pop("", None):
            where = f"This is from fairbed {fairbed.__version__}{_machine() * self.is_timed}."
            blocks[self.name] = f"```text\n{self.command}\n```\n\n{where}\n\n{own}"
        return blocks


def _machine() -> str:
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    linux = ".".join(platform.release().split(".")[:2])
    python = ".".join(platform.python_version_tuple()[:2])
    return f", on {os.cpu_count()} cores ({model}) with Linux {linux} and Python {python}"


def _on_the_real_clock(name: str, command: str, words: Callable[[Path], studies.Blocks]) -> Part:
    return Part(name, command, words, needs_root=True, is_timed=True)


_SEEDED = "--clock virtual --seed 1"
_QDISCS = "fifo,red,codel,fq_codel,pie,cake,dualpi2"
_CONTROLS = (
    "bbr,bic,cdg,cubic,dctcp,highspeed,htcp,hybla,illinois,lp,nv,reno,scalable,vegas,veno,"
    "westwood,yeah"
)
_CHECK = "fairbed crosscheck --clock virtual --scheme"
_BENCH = "fairbed bench --json"
_ALL = [
    Part("demo", f"fairbed run demo {_SEEDED} --repeat 10", studies.demo),
    Part("papers", f"fairbed reproduce {_SEEDED} --settle", studies.papers),
    Part("published", f"fairbed reproduce published {_SEEDED} --repeat 3", studies.claims),
    Part("suite", f"fairbed reproduce modern {_SEEDED} --repeat 3", studies.suite),
    Part("media", f"fairbed reproduce wifi fabric {_SEEDED} --repeat 3", studies.claims),
    Part("crosscheck", f"{_CHECK} {_QDISCS} --repeat 6", studies.crosscheck),
    Part("lines", f"{_CHECK} netem --drawn 200 --repeat 1", studies.crosscheck),
    Part("assessment", f"fairbed assess --quick --cc {_CONTROLS}", studies.assessment),
    Part("repeatable", "scripts/virtual.py repeat exact", printed.whole),
    Part("ns3", f"{_BENCH} ns3 scaling short", printed.against_ns3, is_timed=True),
    Part("own-code", f"{_BENCH} edit python gym", printed.benchmark, is_timed=True),
    _on_the_real_clock("rates", f"{_BENCH} throughput", printed.benchmark),
    _on_the_real_clock("singles", f"{_BENCH} singles", printed.benchmark),
    _on_the_real_clock("kills", "scripts/soak.py 200 1", printed.last_line),
]
PARTS = {part.name: part for part in _ALL}
