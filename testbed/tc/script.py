"""Finds tc's commands in pasted text: shell lines, the output of `tc qdisc show`, or bare words."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from fairbed.datapath.errors import InputError
from fairbed.testbed.tc.netem import OPTIONS

_MOST_CHARACTERS = 20_000
_QUOTES = re.compile("[\"'`\u2018-\u201e]")
_PROMPT = re.compile(r"^\s*(?:\[[^]]*\][$#]|\S+[$#]|[$>%])\s+")
_REDIRECTION = re.compile(r"(?:(?<=\s)\d|&)?>>?\s*&?[^\s;&|]+")
_ASSIGNMENT = re.compile(r"(?:export\s+)?(\w+)=(.*)")
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
_HANDLE = re.compile(r"[0-9a-f]*:[0-9a-f]*")
_VERBS = ("add", "change", "replace", "delete", "show", "list", "ls")
_OTHER_TOOLS = ("ip", "ifconfig", "iptables", "ethtool", "sudo")
_HARMLESS = {
    "true",
    ":",
    "set",
    "echo",
    "modprobe",
    "exit",
    "sent",
    "backlog",
    "lended:",
    "tokens:",
}


@dataclass
class TcCommand:
    subject: str = "qdisc"  # or class, or filter
    verb: str = ""  # none for bare words and for tc's output
    device: str = ""
    parent: str = "root"
    handle: str = ""  # a class's is its ID
    kind: str = ""
    words: list[str] = field(default_factory=list)


def _statements(text: str) -> Iterator[list[str]]:
    lines = [
        line
        for line in re.sub(r"\\[ \t]*\r?\n|\\ ", " ", text.lower()).splitlines()
        if line.strip()
    ]
    if all(line.lstrip().startswith("#") for line in lines):  # root's prompt, and no comment
        lines = [line.lstrip().lstrip("#") for line in lines]
    variables: dict[str, str] = {}
    for line in lines:
        line = re.sub(r"(^|\s)#.*", "", _PROMPT.sub("", line))
        for part in re.split(r";|&&|\|\|", _REDIRECTION.sub(" ", _QUOTES.sub("", line))):
            part = _VARIABLE.sub(lambda name: variables.get(name[1], name[0])[:200], part)
            part = part.partition("|")[0].strip(" \t&")
            if assigned := _ASSIGNMENT.fullmatch(part):
                variables[assigned[1]] = assigned[2]
            elif part:
                yield part.split()


def _written_out(word: str, choices: tuple[str, ...]) -> str:
    """tc takes the start of a word for the whole."""
    return next((each for each in choices if each.startswith(word)), "")


def _handle(word: str) -> str:
    return re.sub(r":0*$", ":", word if ":" in word else f"{word}:")


def _command(words: list[str]) -> TcCommand:
    command = TcCommand()
    while words and words[0].startswith("-"):
        del words[: 2 if words[0] in ("-n", "-netns") else 1]
    if words and (subject := _written_out(words[0], ("qdisc", "class", "filter"))):
        command.subject = subject
        command.verb = _written_out(words[1], _VERBS) if words[1:] else "show"
        del words[: 2 if command.verb else 1]
        if not command.verb and words[1:] and _HANDLE.fullmatch(words[1]):  # as tc prints it
            command.kind, command.handle = words.pop(0), _handle(words.pop(0))
    while words and command.subject != "filter":
        word, value = words[0], "".join(words[1:2])
        if word == "root":
            del words[0]
        elif word in ("dev", "parent", "handle", "classid", "refcnt", "leaf"):
            command.device = value if word == "dev" else command.device
            command.parent = _handle(value) if word == "parent" else command.parent
            command.handle = _handle(value) if word in ("handle", "classid") else command.handle
            del words[:2]
        elif command.kind:
            break
        else:
            command.kind = "netem" if word in OPTIONS else words.pop(0)
    command.words = words
    return command


def commands_in(text: object) -> list[TcCommand]:
    if not isinstance(text, str):
        raise InputError('must be text, like "delay 40ms loss 1%"')
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"the text for tc has over {_MOST_CHARACTERS} characters")
    found: list[TcCommand] = []
    for words in _statements(text):
        at = next(
            (n for n, word in enumerate(words) if word.rpartition("/")[2] in ("tc", "$tc")), None
        )
        if at is not None:
            found.append(_command(words[at + 1 :]))
        elif words[0] == "sleep":
            raise InputError("a line cannot sleep; put the later command in the link's schedule")
        elif words[0] in _OTHER_TOOLS and words[1:2] != ["modprobe"]:
            raise InputError(f'"{" ".join(words[:4])}" is no command of tc; leave it out')
        elif words[0] in OPTIONS and found and found[-1].kind == "netem":
            found[-1].words += words
        elif words[0] not in (*_HARMLESS, "sudo"):
            found.append(_command(words))
    return [each for each in found if each.verb not in ("show", "list", "ls")]
