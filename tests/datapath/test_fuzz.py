import subprocess
import sys


def test_a_short_seeded_fuzz_finds_nothing(root):
    done = subprocess.run(
        [sys.executable, root / "scripts/fuzz.py", "8000", "1"], capture_output=True, text=True
    )
    assert done.stdout == "8000 rounds, no failure\n", done.stderr
