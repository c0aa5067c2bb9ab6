"""Writes out a link's `preset` and `netem` as the keys that they stand for."""

from fairbed.datapath.errors import InputError
from fairbed.testbed.reading.document import Key, Tables
from fairbed.testbed.reading.netem import netem_keys
from fairbed.testbed.reading.presets import PRESETS

Problems = list[tuple[Key, str]]


def written_out(
    link: object, key: Key, mtu: int, edited: frozenset[Key], found: Problems
) -> object:
    """What is not shaped like a link is left for the validation to name."""

    def plain(table: object, *where: str | int) -> object:
        if not isinstance(table, dict) or table.get("netem") is None:
            return table
        own = {name: value for name, value in table.items() if name != "netem"}
        try:
            meant = netem_keys(table["netem"], mtu)
        except InputError as error:
            found.append(((*key, *where, "netem"), str(error)))
            return {"rate": "1Mbit"} | own
        for name in meant.keys() & own.keys():
            if (*key, *where, name) in edited:  # as by --set, which has the last word
                del meant[name]
            elif (*key, *where, "netem") not in edited:
                found.append(((*key, *where, name), "netem sets this too; keep one of them"))
        return own | meant

    table = plain(link)
    if not isinstance(table, dict):
        return table
    table = table | {"reverse": plain(table.get("reverse"), "reverse")}
    if isinstance(steps := table.get("schedule"), list):
        table["schedule"] = [plain(step, "schedule", n) for n, step in enumerate(steps)]
    if preset := PRESETS.get(str(table.get("preset")).strip().lower()):
        usual: Tables = preset.keys()
        if isinstance(back := table["reverse"] or {}, dict):
            table["reverse"] = usual["reverse"] | back
        return usual | table
    return table
