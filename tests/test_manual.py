"""The manual is current, builds as a site, and names only commands and options that exist."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer.main

import fairbed.cli

ROOT = Path(__file__).parents[1]
DOCS = sorted(ROOT.glob("docs/**/*.md"))
OTHERS = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]


def test_the_generated_pages_are_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    pages = runpy.run_path(str(ROOT / "scripts/manual.py"))["pages"]()
    stale = [
        name
        for name, text in pages.items()
        if name.endswith(".md") and (ROOT / "docs/reference" / name).read_text() != text + "\n"
    ]
    assert stale == [], "run scripts/manual.py"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links = {""}, set()
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.ids.update(value for key, value in attributes if key == "id")
        self.links.update(value for key, value in attributes if key in ("href", "src"))


def test_the_site_builds_with_no_warning_and_has_search_and_no_broken_link(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    argv = [Path(sys.executable).with_name("zensical"), "build", "--strict"]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "warning" in (done.stdout + done.stderr).lower()) == (0, False), done
    site = tmp_path / "site"
    pages = {path: Page(path) for path in site.rglob("*.html") if path.name != "404.html"}
    assert len(pages) == len(DOCS)
    assert len(pages[site / "index.html"].links) > len(DOCS)
    for path, page in pages.items():
        for link in (each for each in map(urlsplit, page.links) if not each.scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            assert target.exists(), (path, link)
            assert target not in pages or link.fragment in pages[target].ids, (path, link)
    assert "bufferbloat" in (site / "search.json").read_text()


def test_every_page_is_in_the_menu_and_the_readme_links_to_files_that_exist():
    menu = re.findall(r"- (\S+\.md)", (ROOT / "mkdocs.yml").read_text())
    assert sorted(ROOT / "docs" / each for each in menu) == DOCS
    links = [x for page in OTHERS for x in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [each for each in links if not (ROOT / each).exists()] == []


TEXTS = "".join(
    block
    for page in (*DOCS, *OTHERS)
    for block in re.findall(r"^```text\n(.*?)^```", page.read_text(), re.M | re.S)
)


@pytest.mark.parametrize("line", sorted({*re.findall(r"\bfairbed ([a-z]+\b.*)", TEXTS)}))
def test_a_command_that_the_tests_cannot_run_at_least_parses(line):
    name, *arguments = shlex.split(line, comments=True)
    command = typer.main.get_command(fairbed.cli.app).commands[name]
    assert command.make_context(name, arguments).command is command


def test_the_scripts_that_the_manual_names_exist():
    named = {*re.findall(r"\bscripts/[\w.-]+", TEXTS)}
    assert (len(named) > 5, [x for x in named if not (ROOT / x).exists()]) == (True, [])
