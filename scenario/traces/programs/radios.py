"""A table of a Wi-Fi station's rates may have cells as iw writes them, like `65.0 MBit/s MCS 7`.

Android's `-1` means that the station is out of reach, as does any rate below 1 Mbit/s. A log is for
one station, so a column with several MAC addresses is refused, unless it is headed `bssid` or `ap`.
The output of `iw station dump` is refused too.
"""

import re

from fairbed.datapath.errors import InputError
from fairbed.scenario.traces import headings
from fairbed.scenario.traces.layout import Table, listed

DISCONNECTED = re.compile(r"-1(?:[.,]0+)? ?(?:Mbps)?")  # Android's link speed
_MODULATION = re.compile(
    r"(?<=MBit/s)(?: +(?:(?:[A-Z1]{2,3}-)?(?:MCS|NSS|GI|DCM|RU-ALLOC) \d+|[\dP]+MHz|short GI))+"
)
_DUMP = re.compile(r"^\s+[rt]x bitrate:\s", re.M)
_MAC_ADDRESS = re.compile(r"[\da-f]{2}(?:[:-][\da-f]{2}){5}", re.I)


def with_plain_rates(text: str) -> str:
    """Remove what iw writes after a rate, as in `65.0 MBit/s MCS 7`."""
    if _DUMP.search(text[:5000]):
        raise InputError(
            "this is iw's own output, which is not read; make a table of it with the heading "
            '"time,tx bitrate", and a row like "0,65.0 MBit/s MCS 7" for each sample of one station'
        )
    return _MODULATION.sub("", text)


def require_one_station(table: Table) -> None:
    """A station that roams has several access points, so their column may change."""
    for index in range(table.width):
        is_access_point = table.heading and headings.mentions(table.heading[index], "bssid|ap")
        if is_access_point or not any(_MAC_ADDRESS.fullmatch(row[index]) for row in table.sample):
            continue
        found = dict.fromkeys(x.lower() for x in table.column(index) if _MAC_ADDRESS.fullmatch(x))
        if len(found) > 1:
            raise InputError(
                f"{table.title(index)} names several stations ({listed(found)}), and a log is for "
                "one; give each host a file with the heading and its own rows"
            )
