"""The built-in schemes: each one's discipline in `core`, and its tagger in `edge`."""

BUILT_IN: dict[str, tuple[str, str | None]] = {
    "fifo": ("fifo:Fifo", None),
    "red": ("red:Red", None),
    "fred": ("fred:Fred", None),
    "ered": ("ered:Ered", None),
    "drr": ("drr:Drr", None),
    "drr+": ("drr_plus:DrrPlus", None),
    "csfq": ("csfq:Csfq", "csfq:CsfqTagger"),
    "tuf": ("tuf:Tuf", "tuf:TufTagger"),
    "chablis": ("chablis:Chablis", "chablis:RttTagger"),
    "chardonnay": ("chablis:Chardonnay", "chablis:RttTagger"),
    "sffc": ("sffc:Sffc", None),
    "codel": ("codel:Codel", None),
    "fq_codel": ("fq_codel:FqCodel", None),
    "pie": ("pie:Pie", None),
}
