"""One direction of a link, with no I/O: its rate or trace, its delay and its impairments."""
