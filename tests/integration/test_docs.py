"""Every example in the README and the docs, as written. Blocks marked `text` need other machines,
or are the set-up scripts that are running these tests."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    for number, (language, code) in enumerate(
        re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.M | re.S), 1
    )
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_the_example_works(tmp_path, language, code):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / f"example.{language}").write_text(code)
    (tmp_path / "test_example.py").write_text(code)
    argv = {
        "sh": ["bash", "-e", "example.sh"],
        "toml": ["fairbed", "check", "example.toml"],
        "python": [sys.executable, "example.python"],
    }[language]
    if "def test_" in code:
        argv = [sys.executable, "-m", "pytest", "--fairbed-require", "test_example.py"]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        argv, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    if done.returncode and "fairbed up" in code:
        subprocess.run(["fairbed", "down"], env=environment, check=True)
    assert done.returncode == 0, done.stdout + done.stderr
