import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from _pytest.runner import runtestprotocol

import fairbed

NOBODY = 65534
NOISY = 0.02  # of the processors' time, taken by a hypervisor
ATTEMPTS = 4
# Their few seconds of TCP are one draw of a random process, in which one timeout is a large part.
STATISTICAL = {"test_schemes", "test_traffic_and_links", "test_standalone"}


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    """A test of real time that fails while the machine is being paused is tried again, openly.

    A statistical one also gets a second draw.
    """
    if not item.path.is_relative_to(Path(__file__).parent):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for attempt in range(1, ATTEMPTS + 1):
        began, stolen_s = time.monotonic(), psutil.cpu_times().steal
        reports = runtestprotocol(item, nextitem=nextitem, log=False)
        stolen = (psutil.cpu_times().steal - stolen_s) / (time.monotonic() - began) / os.cpu_count()
        excused = stolen >= NOISY or (attempt == 1 and item.path.stem in STATISTICAL)
        if attempt == ATTEMPTS or not excused or not any(each.failed for each in reports):
            break
        print(f"\n{item.name} failed, with {stolen:.0%} of the machine taken; trying again")
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


@pytest.fixture(autouse=True, scope="session")
def _commands_hear_signals():
    """Under nohup or a shell's &, they would inherit these as ignored; a handler they do not."""
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda number, frame: None)


@pytest.fixture(autouse=True)
def _needs_a_testbed(fairbed_available):
    pass


@pytest.fixture
def run():
    """Shortened runs, which must be faithful unless a hypervisor has got in the way."""

    def run(scenario, schemes=(), seconds=None, warmup=1, **options):
        scenario = fairbed.Scenario.load(scenario) if isinstance(scenario, str) else scenario
        if seconds:
            scenario = scenario.set("duration", seconds).set("warmup", warmup)
        result = fairbed.run(scenario, schemes, seed=1, **options)
        for each in result.runs:
            assert each.fidelity.ok or each.fidelity.figures["machine_stolen"] > NOISY, (
                each.fidelity
            )
        return result

    return run


@pytest.fixture
def link():
    return fairbed.Scenario(duration=3, warmup=1).link("r1", "r2", rate="10Mbit", buffer="64kB")


class Cli:
    """The command line, in a scratch folder."""

    def __init__(self, folder, argv=(sys.executable, "-m", "fairbed"), **options):
        self.folder, self.argv, self.options, self.started = folder, list(argv), options, []

    def start(self, *arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        argv = [*self.argv, *map(str, arguments)]
        self.started.append(psutil.Popen(argv, cwd=self.folder, **pipes | self.options | options))
        return self.started[-1]

    def __call__(self, *arguments, status=0, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate(timeout=120)
        assert process.returncode == status, out + err
        return subprocess.CompletedProcess(arguments, status, out, err)

    def close(self):
        for process in self.started:
            if process.poll() is None:
                process.kill()
            process.communicate()


@pytest.fixture
def cli(tmp_path):
    made = Cli(tmp_path)
    yield made
    made.close()


@pytest.fixture(scope="session")
def shared_install(root):
    """fairbed and its dependencies where any user can read them, for the system's Python."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        shutil.copytree(root / "fairbed", f"{folder}/fairbed")
        for package in ("datapath", "edge", "core", "testbed", "analysis"):
            shutil.copytree(root / package, f"{folder}/fairbed/{package}")
        home = Path(sys.base_prefix)
        python, packages = Path(sys.executable).resolve(), Path(sysconfig.get_path("purelib"))
        environment = {"PATH": "/usr/bin:/bin", "HOME": folder, "MPLCONFIGDIR": f"{folder}/work"}
        if not _readable(python):  # under root's home, say
            copy = Path(folder, "python")
            skip = shutil.ignore_patterns("site-packages", "test", "*.a", "*.opt-?.pyc")
            for part in ("bin", "lib"):
                shutil.copytree(home / part, copy / part, ignore=skip, symlinks=True)
            python = copy / python.relative_to(home.resolve())
            environment["LD_LIBRARY_PATH"] = str(copy / "lib")
        if not _readable(packages):
            packages = shutil.copytree(packages, f"{folder}/packages")
        work = Path(folder, "work")
        work.mkdir()
        os.chown(work, NOBODY, NOBODY)
        yield work, python, environment | {"PYTHONPATH": f"{folder}:{packages}"}


def _readable(path):
    return (
        subprocess.run(["test", "-r", path], user=NOBODY, group=NOBODY, extra_groups=[]).returncode
        == 0
    )


@pytest.fixture
def nobody(shared_install):
    """The command line, as a user with no privileges."""
    work, python, environment = shared_install
    who = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
    made = Cli(work, [python, "-m", "fairbed"], env=environment, **who)
    yield made
    made.close()


@pytest.fixture
def until():
    def until(condition, seconds=20):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.03)
        return found

    return until


@pytest.fixture
def descendant(until):
    """Waits for the last process under `parent` whose command line has `word`, once it runs."""

    def runs(process, word):
        """Between fork and exec a process shows its parent's command line, but has no children."""
        line = process.cmdline()
        return word in " ".join(line) and (line != process.parent().cmdline() or process.children())

    def find(parent, word):
        try:
            everyone = parent.children(recursive=True)
            if any(each.nice() < 0 for each in everyone):  # the run has begun
                return [each for each in everyone if runs(each, word)][-1:]
        except psutil.NoSuchProcess:
            pass
        return []

    return lambda parent, word: until(lambda: find(parent, word))[0]


@pytest.fixture
def machine_state():
    commands = (["ip", "-o", "link"], ["ip", "route"], ["ip", "netns"], ["nft", "list", "ruleset"])
    return lambda: [subprocess.check_output(each) for each in commands]
