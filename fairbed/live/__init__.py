"""Live testbeds as their users hold them: the handle, `up`, `exec` and `under`."""
