"""Measures the manual's figures, and writes them into its pages.

Usage: .venv/bin/python scripts/evidence.py FOLDER [PART...]

With no part it does all of them, which takes some hours. FOLDER keeps what each part measured, and
a part that is already there is only completed. So use a new folder after a change to fairbed.
The parts that say so need root and an idle machine.
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from measured.pages import ROOT, fill
from measured.parts import PARTS, Part


def measure(part: Part, folder: Path) -> Path:
    """Run the part's command, and return the folder or the file that has its outcome."""
    program, *arguments = shlex.split(part.command)
    argv = [sys.executable, *(["-m", program] if program == "fairbed" else [program]), *arguments]
    if part.makes_folder:
        out = folder / part.name
        argv += ["--out", str(out), *(["--resume"] if out.exists() else [])]
        subprocess.run(argv, cwd=ROOT, stdout=subprocess.DEVNULL, check=True)
        return out
    out = folder / f"{part.name}.txt"
    if not out.exists():
        done = subprocess.run(argv, cwd=ROOT, stdout=subprocess.PIPE, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{part.command} failed, so the manual is left as it was")
        out.write_text(done.stdout)
    return out


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1].startswith("-") or not set(sys.argv[2:]) <= PARTS.keys():
        lines = (f"{x.name:12}{x.command}{' (root)' * x.needs_root}" for x in PARTS.values())
        sys.exit("\n".join([__doc__, *lines]))
    folder, parts = Path(sys.argv[1]).absolute(), [PARTS[x] for x in sys.argv[2:] or PARTS]
    if os.geteuid() and (names := [part.name for part in parts if part.needs_root]):
        sys.exit(f"these parts need root: {', '.join(names)}")
    folder.mkdir(exist_ok=True)
    for part in parts:
        for name, text in part.blocks(measure(part, folder)).items():
            print(f"{name}: {fill(name, text).relative_to(ROOT)}")


if __name__ == "__main__":
    main()
